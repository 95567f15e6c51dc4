from flowsense.numerics.runtime.cache import digest_of_sources


def test_a_digest_of_sources_sees_a_change_in_a_subfolder(tmp_path):
    digests = set()
    for number in (1, 2):
        package = tmp_path / f"copy_{number}"
        (package / "inner").mkdir(parents=True)
        (package / "inner" / "module.py").write_text(f"x = {number}")
        digests.add(digest_of_sources(package))
    assert len(digests) == 2
