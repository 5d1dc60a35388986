"""Programs that were written against the released crate still type-check against the work tree."""

import json
import os
import subprocess
import tempfile
import unittest
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
RELEASE = os.environ["AXEP_RELEASE"]


def run(*command):
    done = subprocess.run(command, cwd=REPOSITORY, capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise AssertionError(f"{command[0]} exited with {done.returncode}:\n{done.stderr}")
    return done.stdout


def check_crate(*features):
    """Checks the work tree, and returns the flags with which rustc finds it and its dependencies.

    Calling rustc on cargo's own output needs no second manifest, lock file or build.
    """
    json_messages = "--message-format=json-render-diagnostics"
    output = run("cargo", "check", "--package=axep", "--lib", json_messages, *features)
    crates = {}
    for message in map(json.loads, output.splitlines()):
        # What cargo has built for build scripts and macros has an .rlib or .so besides.
        files = [Path(name) for name in message.get("filenames", [])]
        if [file.suffix for file in files] == [".rmeta"]:
            crates[message["target"]["name"]] = files[0]
    externs = [f"--extern={name}={file}" for name, file in crates.items()]
    return [f"-Ldependency={crates['axep'].parent}", *externs]


class Library(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory(prefix="axep-compat-")))

    def test_with_default_features(self):
        self.assert_programs_compile([*check_crate(), '--cfg=feature="full"'])

    def test_without_default_features(self):
        self.assert_programs_compile(check_crate("--no-default-features"))

    def assert_programs_compile(self, flags):
        every_item = REPOSITORY / f"tests/compat/library/{RELEASE}.rs"
        rustc = ["rustc", "--edition=2024", "--emit=metadata", f"--out-dir={self.folder}", *flags]
        for source in [every_item, *self.released_examples()]:
            with self.subTest(source=source.name):
                run(*rustc, "--crate-name=program", source)

    def released_examples(self):
        paths = run("git", "ls-tree", "--name-only", RELEASE, "examples/").splitlines()
        self.assertTrue(paths)
        for path in paths:
            example = self.folder / Path(path).name
            example.write_text(run("git", "show", f"{RELEASE}:{path}"))
            yield example
