"""Runs inside the simulator: episodes through the shell and both AXI blocks, around a core with memory."""

import json
import random
import warnings
from pathlib import Path

import cocotb
import numpy as np
from cocotb.clock import Clock
from cocotb.task import bridge
from cocotb.triggers import ClockCycles, FallingEdge
from cocotb_lite import CASES, LIMIT, connect as connect_lite
from cocotb_stream import connect as connect_stream, reset, stalls
from cocotbext.axi import AxiStreamFrame
from exported_drivers import DRIVERS, PythonDriver

INTERVAL, FIRST = json.loads(Path("manifest.json").read_text())["interval"], 64
EPISODES = [range(*ends) for ends in CASES["episodes"]]


@cocotb.test(**LIMIT)
@cocotb.parametrize(period=[0, 1, 3, 11])
async def shell_steps_once_for_each_observation(dut, period):
    Clock(dut.clk, 10, "ns").start()
    dut.period.value, dut.timeout.value, dut.rst.value, dut.obs_valid.value = period, 60, 1, 0
    answers = []

    async def cycles(count):
        for _ in range(count):
            await FallingEdge(dut.clk)
            dut.rst.value, dut.obs_valid.value, dut.obs.value = 0, 0, random.getrandbits(len(dut.obs))
            if dut.action_valid.value:
                answers.append((int(dut.action.value), bool(dut.first.value)))

    await cycles(2)
    for episode in EPISODES:
        for case in episode:
            dut.obs.value, dut.obs_valid.value = CASES["obs_bus"][case], 1
            await cycles(INTERVAL + period + random.choice([0, 0, 1, 30]))
        await cycles(10)
        dut.rst.value = by_reset = random.getrandbits(1)
        await cycles(1 if by_reset else 60)
    assert answers == [(CASES["action_bus"][case], case == own[0]) for own in EPISODES for case in own]


@cocotb.test(**LIMIT)
@cocotb.parametrize(shares=[(0, 0), (0.1, 0.8), (0.7, 0.1)])
async def axis_steps_once_for_each_beat(dut, shares):
    source, sink = await connect_stream(dut)
    await source.send(CASES["obs_bus"][::-1])
    await ClockCycles(dut.aclk, 33)
    await reset(dut)
    source.set_pause_generator(stalls(shares[0]))
    sink.set_pause_generator(stalls(shares[1]))
    starts = [int(case == own[0] > 0) for own in EPISODES for case in own]
    for at in range(0, len(starts), 7):  # packets have nothing to do with episodes
        await source.send(AxiStreamFrame(CASES["obs_bus"][at : at + 7], tuser=starts[at : at + 7]))
    for at in range(0, len(starts), 7):
        assert list((await sink.recv(compact=False)).tdata) == CASES["action_bus"][at : at + 7]


@cocotb.test(**LIMIT)
@cocotb.parametrize(language=list(DRIVERS))
async def axil_drivers_step_once_and_tell_of_a_cleared_memory(dut, language):
    host = await connect_lite(dut, 0.1)
    driver = await bridge(DRIVERS[language])(Path("driver"), host)
    await bridge(driver.set_timers)(5, 400)
    ends = [bridge(driver.stop), lambda: ClockCycles(dut.aclk, 400), lambda: reset(dut), bridge(driver.stop)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for episode, end in zip(EPISODES, ends, strict=False):
            for case in episode:
                assert await bridge(driver.step)(CASES["inputs"][case]) == CASES["outputs"][case]
                assert bool(driver.status & FIRST) == (case == episode[0])
            await end()
    assert sum("cleared the block's memory" in str(own.message) for own in caught) == 2 * (language == "python")


@cocotb.test(**LIMIT)
async def axil_predict_takes_sb3s_state(dut):
    host = await connect_lite(dut, 0)
    await host.send(9)  # an earlier program's
    predict, state = bridge((await bridge(PythonDriver)(Path("driver"), host)).controller.predict), None
    for episode in EPISODES[:3]:
        for case in episode:
            earlier, values = state, np.float32(CASES["values"][case])
            action, state = await predict(values, state, np.array([case == episode[0] > 0]))
            assert action.tolist() == CASES["actions"][case]
    for arguments in (values, earlier), ([values, values], state):
        try:
            await predict(*arguments)
        except ValueError as error:
            assert "one memory" in str(error)
        else:
            raise AssertionError("One memory served two episodes.")
