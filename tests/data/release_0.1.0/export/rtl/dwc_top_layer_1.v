// LUT layer 1. Bit a of a table is the LUT's output at address a.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_layer_1 (
    input  wire [12:0] encoder_2,
    input  wire [10:0] encoder_4,
    input  wire [4:0] encoder_5,
    input  wire [19:0] encoder_3,
    input  wire [14:0] encoder_1,
    output reg  [14:0] layer_1
);

    localparam [7:0] TABLE_0 = 8'h19;
    wire lut_0 = TABLE_0[{encoder_5[1], encoder_4[4], encoder_2[2]}];
    localparam [31:0] TABLE_1 = 32'h89010383;
    wire lut_1 = TABLE_1[{encoder_2[12], encoder_3[7], encoder_4[2], encoder_3[6], encoder_2[1]}];
    localparam [7:0] TABLE_2 = 8'h82;
    wire lut_2 = TABLE_2[{encoder_3[2], encoder_3[4], encoder_3[0]}];
    localparam [7:0] TABLE_3 = 8'ha9;
    wire lut_3 = TABLE_3[{encoder_4[6:5], encoder_4[0]}];
    localparam [15:0] TABLE_4 = 16'h0042;
    wire lut_4 = TABLE_4[{encoder_3[14:12], encoder_4[9]}];
    localparam [3:0] TABLE_5 = 4'h9;
    wire lut_5 = TABLE_5[{encoder_3[10], encoder_4[8]}];
    localparam [7:0] TABLE_6 = 8'h43;
    wire lut_6 = TABLE_6[{encoder_3[8], encoder_2[8], encoder_3[1]}];
    localparam [63:0] TABLE_7 = 64'h0002000000888081;
    wire lut_7 = TABLE_7[{encoder_2[9], encoder_5[4], encoder_3[3], encoder_2[4:3], encoder_4[1]}];
    localparam [7:0] TABLE_8 = 8'h92;
    wire lut_8 = TABLE_8[{encoder_5[3], encoder_4[5], encoder_2[2]}];
    localparam [7:0] TABLE_9 = 8'hc4;
    wire lut_9 = TABLE_9[{encoder_2[9], encoder_1[9], encoder_4[3]}];
    localparam [15:0] TABLE_10 = 16'hb023;
    wire lut_10 = TABLE_10[{encoder_3[18], encoder_3[14], encoder_5[0], encoder_3[5]}];
    localparam [15:0] TABLE_11 = 16'h8546;
    wire lut_11 = TABLE_11[{encoder_1[13], encoder_3[19], encoder_3[15], encoder_4[7]}];
    localparam [7:0] TABLE_12 = 8'h93;
    wire lut_12 = TABLE_12[{encoder_3[15], encoder_3[11], encoder_4[10]}];
    localparam [15:0] TABLE_14 = 16'h10b9;
    wire lut_14 = TABLE_14[{encoder_3[17:16], encoder_3[10], encoder_3[6]}];
    localparam [15:0] TABLE_15 = 16'hb132;
    wire lut_15 = TABLE_15[{encoder_1[14], encoder_5[2], encoder_2[6:5]}];

    always @* layer_1 = {lut_15, lut_14, lut_12, lut_11, lut_10, lut_9, lut_8, lut_7, lut_6, lut_5, lut_4, lut_3, lut_2, lut_1, lut_0};

    wire unused = &{1'b0, encoder_2, encoder_3, encoder_1};

endmodule

`default_nettype wire
