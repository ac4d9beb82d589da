import json
import shutil

import pytest

import pp_opfbounds as ob
from pp_opfbounds.studies.study import Study
from tests.pandapower_nets.small_nets import since
from tests.studies.earlier import FOLDER, RELEASES, STORED, ring, with_open_switch

pytestmark = since("3.5")


@pytest.mark.parametrize(
    ("name", "release"), [(name, each) for name in STORED for each in RELEASES if STORED[name].since <= each]
)
def test_a_checkpoint_resumes_if_its_problem_is_the_same_and_gives_all_its_rows_anyway(
    name, release, tmp_path, monkeypatch
):
    stored, path = STORED[name], shutil.copy(FOLDER / f"{name}-{release}.jsonl", tmp_path / "rows.jsonl")
    before = path.read_bytes()
    monkeypatch.setattr(Study, "run", lambda *_: pytest.fail("a row was computed again"))

    def resume():
        return ob.certify_scenarios(stored.net(), stored.scenarios, checkpoint=path, **stored.options)

    if stored.is_same:
        rows = resume()
    else:
        with pytest.raises(ob.InputError, match="as an earlier release read it") as refusal:
            resume()
        rows = refusal.value.result
    assert path.read_bytes() == before
    assert rows.index.equals(next(iter(stored.scenarios.values())).index)
    for line in map(json.loads, before.splitlines()[1:]):
        row, numbers = rows.iloc[line["position"]], {"lower_bound": line["lower_bound"], **line.get("outputs", {})}
        assert (row.status, row.reason, row.seconds) == (line["status"], line["reason"], line["seconds"])
        assert row[[*numbers]].tolist() == [float(value) for value in numbers.values()]
        assert row.limit in row.reason
        assert bool(row.limit) == ("would have to be" in row.reason)


@pytest.mark.parametrize("name", [name for name, each in STORED.items() if each.is_same])
def test_the_rows_that_resume_are_true_today(name):
    stored = STORED[name]
    today = ob.certify_scenarios(stored.net(), stored.scenarios, n_jobs=1, **stored.options)
    for line in map(json.loads, (FOLDER / f"{name}-0.3.jsonl").read_text().splitlines()[1:]):
        assert today.upper_bound.iloc[line["position"]] == pytest.approx(float(line["upper_bound"]), rel=1e-6)


@pytest.mark.parametrize("release", RELEASES[1:])
def test_a_proof_checks_by_itself_and_is_about_the_net_only_if_its_problem_is_the_same(release):
    same, other = (FOLDER / f"{name}-{release}.jsonl.gz" for name in ("ring", "with_open_switch"))
    assert ob.check_proof(same, ring()).lower_bound == pytest.approx(ob.certify(ring(), "soc").lower_bound, rel=1e-5)
    assert 0 < ob.check_proof(other).lower_bound <= ob.check_proof(other).upper_bound
    with pytest.raises(ob.InputError, match="about another problem"):
        ob.check_proof(other, with_open_switch())
