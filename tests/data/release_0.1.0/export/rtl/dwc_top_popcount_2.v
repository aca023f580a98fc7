// Level 2 of the compressor trees that count the ones in each group.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_popcount_2 (
    input  wire [14:0] layer_1,
    input  wire [3:0] popcount_1,
    input  wire [19:0] encoder_3,
    output reg  [7:0] popcount_2
);

    // Group 0
    wire [3:0] sum_0_0;
    dwc_top_counter_1_6_to_4 u_0_0 (.w1({popcount_1[0], layer_1[7:3]}), .w2(popcount_1[1]), .sum(sum_0_0));
    // Group 1
    wire [3:0] sum_1_0;
    dwc_top_counter_1_6_to_4 u_1_0 (.w1({popcount_1[2], layer_1[14:13], encoder_3[9], layer_1[12:11]}), .w2(popcount_1[3]), .sum(sum_1_0));

    always @* popcount_2 = {sum_1_0, sum_0_0};

    wire unused = &{1'b0, layer_1, encoder_3};

endmodule

`default_nettype wire
