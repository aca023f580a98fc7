# How each table of docs/results.md was measured. A table is the CSV file of its name, unless scripts/results_page.py
# derives it. In a cell, ";" parts the training seeds. A count of cells or bytes depends on the tool and has no machine.
design: {command: python benchmarks/design.py OUT, tools: Yosys 0.23, machine: EPYC}
design-at-rest: {command: python benchmarks/design.py OUT --rows Buck-v0}
sac: {command: sb3-dwc sweep studies/results-sac.yml, machine: Zen 3}
sac-size: {command: sb3-dwc-export RUN --synth, tools: Yosys 0.23}
ablations: {command: sb3-dwc sweep studies/results-width.yml}
memory: {command: python benchmarks/memory.py train score}
memory-time: {command: python benchmarks/memory.py time}
single-runs: {command: sb3-dwc sweep studies/results-ppo.yml, machine: Zen 4}
quick-presets: {command: python benchmarks/learning.py}
recipe: {command: python benchmarks/recipe.py studies/recipe/unseen.yml, machine: Zen 3}
recipe-discrete: {command: sb3-dwc sweep studies/recipe/discrete.yml}
sums: {command: python benchmarks/sums.py motor --agents mlp learnt, tools: Yosys 0.23}
step-time: {command: python benchmarks/step_time.py sac, tools: torch 2.13.0 and sbx 0.28.0, machine: Zen 5}
step-time-slowest: {command: python benchmarks/step_time.py sac, machine: Skylake}
step-time-parts: {command: python benchmarks/step_time.py PART, tools: torch 2.13.0, machine: Zen 5}
gpu: {command: python benchmarks/gpu.py steps, tools: torch 2.11.0 and Triton 3.6.0, machine: an H100}
gpu-places: {command: python benchmarks/gpu.py places, machine: that H100 and 16 virtual cores of a Xeon}
budget: {command: python benchmarks/budget.py TEACHERS students, tools: Yosys 0.23, machine: EPYC}
positions: {command: python benchmarks/budget.py TEACHERS students --rows CIRCUIT, tools: Yosys 0.23}
paper-shape:
  command: python benchmarks/hardware.py pretrained/*-256.json --designs 12-bit
  tools: Yosys 0.71
wide: {command: sb3-dwc evaluate FILE}
designs: {command: python benchmarks/hardware.py pretrained/HalfCheetah-v4-256.json, tools: Yosys 0.71}
distillation: {command: python benchmarks/distillation.py TEACHERS students, machine: Zen 4}
budget-seeds:
  command: python benchmarks/budget.py TEACHERS students --rows Walker2d-v4-450 CartPole-v1-150 --seeds 0 1 2
  tools: Yosys 0.23
  machine: EPYC
buck: {command: python benchmarks/direct.py OUT --rows Buck, tools: Yosys 0.23}
mpc: {command: python examples/mpc/run.py --seed S, tools: qpmpc 3.3 and Yosys 0.23}
teachers: {command: python benchmarks/teachers.py OUT}
after-distilling: {command: sb3-dwc sweep studies/recipe/after-distilling.yml, machine: Zen 3}
rounding: {command: sb3-dwc evaluate FILE --episodes N --obs-bits 12}
guard: {command: python benchmarks/guard.py, tools: Yosys 0.23}
shell: {command: synth_xilinx -top dwc_top_axil -noiopad -nowidelut, tools: Yosys 0.23}
boards: {command: python benchmarks/boards.py, tools: nextpnr 0.11.1 and Yosys 0.23 (0.71 for the Tang Nano)}
c-size: {command: make -C hw/c size CPU=CORE, tools: arm-none-eabi-gcc 12.2}
c-speed:
  command: python benchmarks/c_speed.py pretrained/HalfCheetah-v4-256.json
  tools: gcc 12.2 and the Unicorn emulator
  machine: EPYC
plant-examples: {command: python benchmarks/plants.py OUT examples, tools: Yosys 0.23, machine: EPYC}
plant-designed:
  command: sb3-dwc design motor:Motor-v0 --max-luts 350 --io io.yml --guard plant.yml --minutes 2 --workers 1
  machine: EPYC
plant-cruise: {command: python benchmarks/plants.py OUT cruise, tools: Yosys 0.23, machine: EPYC}
plant-reach: {command: python benchmarks/plants.py OUT reach, tools: Yosys 0.23, machine: EPYC}
rules: {command: python benchmarks/rules.py --kinds KINDS, machine: EPYC}
closed-loop: {command: python benchmarks/closed_loop.py, tools: Verilator 5.006, machine: EPYC}
export-time: {command: python benchmarks/export_time.py, machine: Zen 4}
