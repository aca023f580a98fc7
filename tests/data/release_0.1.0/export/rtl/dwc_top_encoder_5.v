// Level 5 of the encoder. Each wire is one LUT: a threshold (at_least_*) or a part that several share (part_*).
// A table compares low bits for the few thresholds in its comment. Its higher inputs tell them apart,
// and each threshold heeds it only while the sensor's other bits equal its own.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_encoder_5 (
    input  wire [9:0] sensor_0,
    input  wire [14:0] encoder_1,
    input  wire [10:0] encoder_4,
    input  wire [12:0] encoder_2,
    input  wire [9:0] sensor_1,
    input  wire [19:0] encoder_3,
    output reg  [4:0] encoder_5
);

    wire at_least_22 = encoder_4[2] || encoder_2[4] && ({sensor_0[5:3], encoder_1[3]} >= 4'd13 || sensor_0[5:3] < 3'd4);  // sensor_0[9:0] >= 53
    wire at_least_41 = encoder_4[8] || encoder_3[8] && ({sensor_1[5:3], encoder_1[8]} >= 4'd15 || sensor_1[5:3] < 3'd5);  // sensor_1[9:0] >= -71
    wire at_least_42 = encoder_3[9] || encoder_4[8] && ({sensor_1[5:3], encoder_1[8]} >= 4'd11 || sensor_1[5:3] < 3'd4);  // sensor_1[9:0] >= -23
    wire at_least_43 = encoder_3[9] || encoder_4[8] && ({sensor_1[5:3], encoder_1[8]} >= 4'd1 && sensor_1[5:3] < 3'd4);  // sensor_1[9:0] >= 5
    wire at_least_46 = encoder_3[10] || encoder_4[9] && ({sensor_1[5:3], encoder_1[8]} >= 4'd3 && sensor_1[5:3] < 3'd6);  // sensor_1[9:0] >= 207

    always @* encoder_5 = {at_least_46, at_least_43, at_least_42, at_least_41, at_least_22};

    wire unused = &{1'b0, sensor_0, encoder_1, encoder_4, encoder_2, sensor_1, encoder_3};

endmodule

`default_nettype wire
