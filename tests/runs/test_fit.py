from unittest.mock import patch

from pypesto_global import fit
from pypesto_global.likelihood import parts


def test_an_objective_is_taken_apart_once_for_the_search_and_its_report(pinene, tmp_path):
    with patch.object(parts, "Design", wraps=parts.Design) as design:
        result = fit(pinene, max_evals=100, seed=0, out=tmp_path).optimize_result[0]
    assert design.call_count == 1 and result.route == "fast"
    assert (tmp_path / "report.html").exists() and type(result.stop_reason) is str
