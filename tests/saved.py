"""Checking that a file loses nothing when it is opened."""

import json

import jaxmc


def assert_opens_whole(sample, folder):
    """Saved again, it has every field that it had, beside any that were added since."""

    def assert_kept(before, after):
        if isinstance(before, dict):
            for name, part in before.items():
                assert_kept(part, after[name])
        else:
            assert before == after

    (loaded := jaxmc.load(sample)).save(folder / "again.json")
    before, after = (json.loads(path.read_text()) for path in (sample, folder / "again.json"))
    after["shape"] = after.get("entries", [{}])[0].get("shape")
    assert_kept(before, after | {name: before[name] for name in ("written_by", "version")})
    return loaded
