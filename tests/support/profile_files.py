"""Profiles as files, and the `points` command."""

import argparse
import json
import re
from pathlib import Path

from bridge.cli import points
from bridge.profiles.layout import describe_action, describe_point

DOCS = Path(__file__).parents[2] / "docs"


def blocks(language, page="adding-a-device.md"):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def run_points(capsys, *argv):
    parser = argparse.ArgumentParser()
    points.add_parser(parser.add_subparsers())
    args = parser.parse_args(["points", *map(str, argv)])
    assert args.run(args) == 0
    return capsys.readouterr().out


def described(profile):
    return [*map(describe_point, profile.points), *map(describe_action, profile.actions.values())]


def to_toml(data):
    def spell(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f"{json.dumps(key)} = {spell(one)}" for key, one in value.items()) + "}"
        if isinstance(value, list):
            return "[" + ", ".join(map(spell, value)) + "]"
        return json.dumps(value) if isinstance(value, str | int) else str(value)

    return "\n".join(f"{json.dumps(key)} = {spell(value)}" for key, value in data.items())
