// Level 2 of the encoder. Each wire is one LUT: a threshold (at_least_*) or a part that several share (part_*).
// A table compares low bits for the few thresholds in its comment. Its higher inputs tell them apart,
// and each threshold heeds it only while the sensor's other bits equal its own.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_encoder_2 (
    input  wire [14:0] encoder_1,
    input  wire [9:0] sensor_0,
    input  wire [9:0] sensor_1,
    input  wire [9:0] sensor_3,
    output reg  [12:0] encoder_2
);

    localparam [15:0] TABLE_2 = 16'hee88;
    wire part_2 = TABLE_2[{sensor_0[6:4], encoder_1[1]}];  // sensor_0[4:0] >= 13, 18, 22
    wire at_least_8 = {~sensor_0[9], sensor_0[8:5], encoder_1[0]} >= 6'd15;  // sensor_0[9:0] >= -286
    wire at_least_9 = {~sensor_0[9], sensor_0[8:5], encoder_1[0]} >= 6'd21;  // sensor_0[9:0] >= -178
    wire at_least_10 = {~sensor_0[9], sensor_0[8:5], encoder_1[0]} >= 6'd27;  // sensor_0[9:0] >= -70
    wire at_least_11 = {~sensor_0[9], sensor_0[8:5], encoder_1[2]} >= 6'd35;  // sensor_0[9:0] >= 34
    wire at_least_14 = {~sensor_0[9], sensor_0[8:5], encoder_1[2]} >= 6'd53;  // sensor_0[9:0] >= 333
    wire at_least_15 = {~sensor_0[9], sensor_0[8:5], encoder_1[0]} >= 6'd57;  // sensor_0[9:0] >= 394
    localparam [15:0] TABLE_27 = 16'h88ee;
    wire part_27 = TABLE_27[{sensor_1[6:4], encoder_1[5]}];  // sensor_1[4:0] >= 15, 23, 29
    wire at_least_32 = {~sensor_1[9], sensor_1[8:5], encoder_1[6]} >= 6'd19;  // sensor_1[9:0] >= -206
    wire at_least_37 = {~sensor_1[9], sensor_1[8:5], encoder_1[6]} >= 6'd59;  // sensor_1[9:0] >= 438
    localparam [15:0] TABLE_49 = 16'h88ee;
    wire part_49 = TABLE_49[{sensor_3[6:4], encoder_1[10]}];  // sensor_3[4:0] >= 3, 5, 28, 31
    localparam [15:0] TABLE_51 = 16'h88ee;
    wire part_51 = TABLE_51[{sensor_3[7:6], sensor_3[4], encoder_1[11]}];  // sensor_3[4:0] >= 4, 13, 21, 25
    wire at_least_60 = {~sensor_3[9], sensor_3[8:5], encoder_1[12]} >= 6'd51;  // sensor_3[9:0] >= 315

    always @* encoder_2 = {at_least_60, part_51, part_49, at_least_37, at_least_32, part_27, at_least_15, at_least_14, at_least_11,
        at_least_10, at_least_9, at_least_8, part_2};

    wire unused = &{1'b0, encoder_1, sensor_0, sensor_1, sensor_3};

endmodule

`default_nettype wire
