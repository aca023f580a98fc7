"""Loading any SB3 or sb3-contrib agent, old ones included."""

from zoo_plugins.agents.agent import Agent as Agent, load_agent as load_agent, load_run as load_run
