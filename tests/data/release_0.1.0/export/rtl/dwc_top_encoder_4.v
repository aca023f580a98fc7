// Level 4 of the encoder. Each wire is one LUT: a threshold (at_least_*) or a part that several share (part_*).
// A table compares low bits for the few thresholds in its comment. Its higher inputs tell them apart,
// and each threshold heeds it only while the sensor's other bits equal its own.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_encoder_4 (
    input  wire [9:0] sensor_0,
    input  wire [14:0] encoder_1,
    input  wire [19:0] encoder_3,
    input  wire [12:0] encoder_2,
    input  wire [9:0] sensor_1,
    output reg  [10:0] encoder_4
);

    wire at_least_16 = encoder_3[1] || encoder_3[0] && ({sensor_0[6:4], encoder_1[4]} >= 4'd3 && sensor_0[6:4] < 3'd4);  // sensor_0[9:0] >= -357
    wire at_least_17 = encoder_2[1] || encoder_3[1] && ({sensor_0[5:3], encoder_1[4]} >= 4'd3 && sensor_0[5:3] < 3'd6);  // sensor_0[9:0] >= -306
    wire at_least_21 = encoder_3[2] || encoder_2[4] && ({sensor_0[6:4], encoder_1[3]} >= 4'd11 || sensor_0[6:4] < 3'd2);  // sensor_0[9:0] >= 83
    wire at_least_23 = encoder_3[2] || encoder_2[4] && ({sensor_0[6:4], encoder_1[3]} >= 4'd1 && sensor_0[6:4] < 3'd2);  // sensor_0[9:0] >= 135
    wire at_least_24 = encoder_3[3] || encoder_3[2] && ({sensor_0[6:4], encoder_1[4]} >= 4'd5 || sensor_0[6:4] < 3'd1);  // sensor_0[9:0] >= 169
    wire at_least_25 = encoder_2[5] || encoder_3[3] && ({sensor_0[6:4], encoder_1[3]} >= 4'd7 && sensor_0[6:4] < 3'd6);  // sensor_0[9:0] >= 309
    wire at_least_38 = encoder_3[8] || encoder_2[8] && ({sensor_1[6:4], encoder_1[7]} >= 4'd11 || sensor_1[6:4] < 3'd3);  // sensor_1[9:0] >= -167
    wire at_least_39 = encoder_3[8] || encoder_2[8] && ({sensor_1[6:4], encoder_1[7]} >= 4'd5 && sensor_1[6:4] < 3'd3);  // sensor_1[9:0] >= -91
    wire at_least_40 = encoder_3[9] || encoder_3[8] && (sensor_1[6:4] >= 3'd6 || sensor_1[6:4] < 3'd2);  // sensor_1[9:0] >= -32
    wire at_least_44 = encoder_3[10] || encoder_1[9] && ({sensor_1[6:4], encoder_1[7]} >= 4'd7 && sensor_1[6:4] < 3'd7);  // sensor_1[9:0] >= 181
    wire at_least_45 = encoder_3[10] || encoder_1[9] && ({sensor_1[6:4], encoder_1[7]} >= 4'd1 && sensor_1[6:4] < 3'd7);  // sensor_1[9:0] >= 134

    always @* encoder_4 = {at_least_45, at_least_44, at_least_40, at_least_39, at_least_38, at_least_25, at_least_24, at_least_23,
        at_least_21, at_least_17, at_least_16};

    wire unused = &{1'b0, sensor_0, encoder_1, encoder_3, encoder_2, sensor_1};

endmodule

`default_nettype wire
