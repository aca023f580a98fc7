// Level 1 of the compressor trees that count the ones in each group.

`default_nettype none

(* keep_hierarchy = "yes" *)
module dwc_top_popcount_1 (
    input  wire [14:0] layer_1,
    output reg  [3:0] popcount_1
);

    // Group 0
    wire [1:0] sum_0_0;
    dwc_top_counter_3_to_2 u_0_0 (.w1(layer_1[2:0]), .sum(sum_0_0));
    // Group 1
    wire [1:0] sum_1_0;
    dwc_top_counter_3_to_2 u_1_0 (.w1(layer_1[10:8]), .sum(sum_1_0));

    always @* popcount_1 = {sum_1_0, sum_0_0};

    wire unused = &{1'b0, layer_1};

endmodule

`default_nettype wire
