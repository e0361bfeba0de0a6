"""A consortium of real processes on loopback."""

import daeron
from daeron_node.runtime.consortium_files import write_key
from tests.consortium.studies import as_toml, document
from tests.support.processes import Job, read_log, wait_until


class Study(Job):
    def __init__(self, folder, files, columns, rules=None, strangers=()):
        """`files` has each site's data. `strangers` get keys that the file doesn't list."""
        super().__init__(folder)
        self.files = files
        names = ("hub", "statistics", *files, *strangers)
        self.keys = {name: write_key(self.key(name)).public for name in names}
        self.document = document(self.keys, files, columns, rules)
        self.file = self.write("consortium", self.document)

    def key(self, name):
        return self.folder / f"{name}.key"

    def write(self, name, document):
        (self.folder / f"{name}.toml").write_text(as_toml(document))
        return self.folder / f"{name}.toml"

    def flags(self, name, file=None, join=None):
        return ["--join", join or self.join, "--consortium", file or self.file, "--key", self.key(name)]

    def hub(self):
        flags = ["--consortium", self.file, "--key", self.key("hub"), "--out", self.folder / "hub"]
        self.start("hub", "coordinator", "--bind", self.join, *flags)

    def site(self, name, join=None):
        flags = ["--data", self.files[name], "--out", self.folder / name]
        self.start(name, "site", *self.flags(name, join=join), *flags)

    def wait_for_words(self, name, words, seconds=60):
        wait_until(lambda: words in self.output(name), seconds, f"{name} to say {words!r}")

    def analyst(self, join=None):
        return daeron.Consortium(join or self.join, self.file, key=self.key("statistics"))

    def audit(self, name, event=None):
        return read_log(self.folder / name / "audit.jsonl", event)
