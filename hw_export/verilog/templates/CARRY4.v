// Simulation model of the 7-series carry chain. Leave it out of synthesis, which knows the real cell.

`timescale 1ns / 1ps
`default_nettype none

module CARRY4 (
    input  wire       CI,
    input  wire       CYINIT,
    input  wire [3:0] S,
    input  wire [3:0] DI,
    output wire [3:0] O,
    output wire [3:0] CO
);

    wire c0 = CI | CYINIT;
    wire c1 = S[0] ? c0 : DI[0];
    wire c2 = S[1] ? c1 : DI[1];
    wire c3 = S[2] ? c2 : DI[2];
    wire c4 = S[3] ? c3 : DI[3];

    assign O  = S ^ {c3, c2, c1, c0};
    assign CO = {c4, c3, c2, c1};

endmodule

`default_nettype wire
