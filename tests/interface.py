"""The public interface as plain data. Run as a script, it prints that of the installed release."""

import argparse
import inspect
import json
import re
from unittest import mock

import checkpoints

import firedrake_netdg as nd
from firedrake_netdg.cli.arguments import parse


def shown(default):
    return re.sub(" at 0x[0-9a-f]+", "", repr(default))


def parameters(function):
    return [
        [name, p.kind.name, "required" if p.default is p.empty else shown(p.default)]
        for name, p in inspect.signature(function).parameters.items()
    ]


def signatures():
    """The parameters of each public function, class and method; None for other attributes."""
    found = {}
    for name in nd.__all__:
        item = getattr(nd, name)
        is_error = inspect.isclass(item) and issubclass(item, Exception)
        found[name] = None if is_error else parameters(item)
        for owner in getattr(item, "__mro__", ()):
            if owner.__module__.startswith("firedrake_netdg"):
                for member in (m for m in vars(owner) if not m.startswith("_")):
                    value = getattr(item, member)
                    is_method = inspect.isfunction(value) or inspect.ismethod(value)
                    found[f"{name}.{member}"] = parameters(value) if is_method else None
    return found


def instances():
    network = nd.edge_network()
    mesh = nd.NetworkMesh(network)
    problem = nd.Diffusion(mesh, bcs=[nd.Dirichlet(1, [0]), nd.Dirichlet(0)], layout="whole")
    flow = problem.solve()
    models = [problem, nd.TransientDiffusion(mesh), nd.Transport(flow)]
    plain = [nd.Robin(0), nd.Side("xmin"), nd.InteriorPenalty(), nd.Continuous()]
    curve = nd.Transport(flow, 0, bcs=[nd.Dirichlet(1, [0])]).run(1, 1)
    later = [*rock_and_blood(), *wells_and_oxygen(), nd.System(models[1])]
    return [network, network.check(), mesh, flow, *models, *plain, curve, *later]


def rock_and_blood():
    rock, blood = checkpoints.fractured_square(), checkpoints.blood_in_a_fork()
    return [rock.bulk.mesh.bulk, rock.bulk.mesh, rock, rock.solve(), blood, blood.solve()]


def wells_and_oxygen():
    pumped, oxygen = checkpoints.wells_in_fractures(), checkpoints.oxygen()
    flow, bounds = pumped.solve(), checkpoints.fractured_square().flux_bounds("xmax")
    inputs = [pumped.bcs[1], nd.MatrixDiffusion(0.1, 1), nd.FractureSet(0, 0, 1, 1, count=1)]
    particles = nd.track(nd.Diffusion(flow.mesh, bcs=checkpoints.ACROSS, layout="whole").solve(), 2)
    return [*inputs, flow.wells["P1"], particles, bounds, oxygen, oxygen.solve()]


def attributes():
    return {
        type(item).__name__: [name for name in dir(item) if not name.startswith("_")]
        for item in instances()
    }


def flags():
    """For each command and option: how many values it takes, its default and its choices."""
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse_args:
        parse([])
    parser = parse_args.call_args.args[0]
    (commands,) = (a.choices for a in parser._actions if a.dest == "command")
    return {
        f"{command} {flag}": [action.nargs, str(action.default), list(action.choices or ())]
        for command, options in {"netdg": parser, **commands}.items()
        for action in options._actions
        for flag in action.option_strings
    }


if __name__ == "__main__":
    parts = {"signatures": signatures(), "attributes": attributes(), "flags": flags()}
    for part, entries in parts.items():
        for name, value in entries.items():
            print(json.dumps([part, name, value]))
