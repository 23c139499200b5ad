"""Lists what programs may rely on. A release saves this module's output as its interface.txt."""

import inspect
import json

import click
from click.testing import CliRunner

import sagecal_cli
from sagecal_cli.cli.main import program


def _flags(command, words):
    for parameter in command.params:
        for flag in parameter.opts if isinstance(parameter, click.Option) else ():
            yield f"{words} {flag}"
            yield from (f"{words} {flag} {one}" for one in getattr(parameter.type, "choices", ()))
    for name in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from _flags(command.get_command(None, name), f"{words} {name}")


def _keys(schema, path):
    for key, value in schema.get("properties", {}).items():
        yield f"{path}.{key}"
        yield from _keys(value.get("items", value), f"{path}.{key}")


def interface():
    yield from _flags(program, "sagecal-cli")
    yield from _keys(json.loads(CliRunner().invoke(program, "schema summary").output), "summary")
    for name in sagecal_cli.__all__:
        yield f"sagecal_cli.{name}"
        if inspect.isfunction(item := getattr(sagecal_cli, name)):
            yield from (f"sagecal_cli.{name}({one})" for one in inspect.signature(item).parameters)


if __name__ == "__main__":
    print(*interface(), sep="\n")
