// Level 1 of the encoder. Each wire is one LUT: a threshold (at_least_*) or a part that several share (part_*).
// A table compares low bits for the few thresholds in its comment. Its higher inputs tell them apart,
// and each threshold heeds it only while the sensor's other bits equal its own.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_encoder_1 (
    input  wire [9:0] sensor_0,
    input  wire [9:0] sensor_1,
    input  wire [9:0] sensor_3,
    input  wire [1:0] sensor_4,
    output reg  [14:0] encoder_1
);

    localparam [63:0] TABLE_0 = 64'hfffeff80e000ffe0;
    wire part_0 = TABLE_0[sensor_0[6:1]];  // sensor_0[4:0] >= 2, 10, 14, 26
    localparam [63:0] TABLE_1 = 64'he000e000ffc0fffc;
    wire part_1 = TABLE_1[{sensor_0[6:5], sensor_0[3:0]}];  // sensor_0[3:0] >= 2, 6, 13
    localparam [63:0] TABLE_3 = 64'hfffffffcffffe000;
    wire part_3 = TABLE_3[sensor_0[5:0]];  // sensor_0[4:0] >= 2, 13
    localparam [63:0] TABLE_4 = 64'hfff8fffeffe0ff80;
    wire part_4 = TABLE_4[{sensor_0[6], sensor_0[4:0]}];  // sensor_0[2:0] >= 5; [3:0] >= 1, 3, 5, 7
    localparam [63:0] TABLE_5 = 64'h0000fe00f800c000;
    wire part_5 = TABLE_5[sensor_0[5:0]];  // sensor_0[2:0] >= 6; [3:0] >= 9, 11
    localparam [63:0] TABLE_26 = 64'hff80e00080008000;
    wire part_26 = TABLE_26[{sensor_1[6:5], sensor_1[3:0]}];  // sensor_1[3:0] >= 7, 13, 15
    localparam [31:0] TABLE_28 = 32'hf800fe00;
    wire part_28 = TABLE_28[{sensor_1[7], sensor_1[4:1]}];  // sensor_1[4:0] >= 18, 22
    localparam [63:0] TABLE_29 = 64'hfc00fe00ffe0ffc0;
    wire part_29 = TABLE_29[{sensor_1[6:5], sensor_1[3:0]}];  // sensor_1[3:0] >= 5, 6, 9, 10
    localparam [63:0] TABLE_30 = 64'hfe00fe00000080e0;
    wire part_30 = TABLE_30[sensor_1[5:0]];  // sensor_1[2:0] >= 1, 5, 7
    wire at_least_35 = {~sensor_1[9], sensor_1[8:5], sensor_1[4]} >= 6'd39;  // sensor_1[9:0] >= 112
    localparam [63:0] TABLE_48 = 64'hf0008000fff8ffe0;
    wire part_48 = TABLE_48[{sensor_3[6:5], sensor_3[3:0]}];  // sensor_3[3:0] >= 3, 5, 12, 15
    localparam [63:0] TABLE_50 = 64'hffe0fe00fff0e000;
    wire part_50 = TABLE_50[{sensor_3[7:6], sensor_3[3:0]}];  // sensor_3[3:0] >= 4, 5, 9, 13
    localparam [31:0] TABLE_52 = 32'hf8000000;
    wire part_52 = TABLE_52[sensor_3[4:0]];  // sensor_3[4:0] >= 27
    wire at_least_62 = sensor_4[1:0] >= 2'd1;  // sensor_4[1:0] >= 1
    wire at_least_63 = sensor_4[1:0] >= 2'd2;  // sensor_4[1:0] >= 2

    always @* encoder_1 = {at_least_63, at_least_62, part_52, part_50, part_48, at_least_35, part_30, part_29, part_28, part_26, part_5,
        part_4, part_3, part_1, part_0};

    wire unused = &{1'b0, sensor_0, sensor_3};

endmodule

`default_nettype wire
