"""Each alert fires for its fault, and not for a healthy Baton."""

import json
import subprocess

import pytest
import rig
import yaml

ALERTS = rig.SOURCE / "config/monitoring/alerts.yml"
NAMES = [rule["alert"] for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]]
STEP = "0x20 5x70"
# Each alert's series, with its values when all is well and when it is not, a minute apart.
CASES = {
    "BatonNotReady": ("baton_ready", "1x90", "0x90"),
    "BatonDestinationDown": ("baton_destination_up", "1x20 0 0 1x70", "0x90"),
    "BatonQueueFilling": ("baton_queue_size_bytes", "60x90", "80x90"),
    "BatonErrorsAreLate": ('baton_queue_age_seconds{stream="urgent"}', "30x90", "700x90"),
    "BatonLosingData": ('baton_items_settled_total{fate="refused"}', "0x90", "_x20 5x70"),
    "BatonOverloaded": ("baton_requests_shed_total", "0x90", STEP),
    "BatonQueueDamaged": ("baton_queue_damaged_total", "0x90", STEP),
    "BatonCountsAlone": ("baton_redis_up", "1x20 0 1x70", "0x90"),
    "BatonConfigNotInForce": ("baton_config_in_force", "1x90", "0x90"),
    "BatonBudgetNearlySpent": ("baton_budget_spent", "0+1x90", "100x90"),
    "BatonBudgetThinsErrors": ('baton_budget_lowest_rate{category="error"}', "0.5x90", "0.01x90"),
    "BatonTracesCutShort": ("baton_traces_released_early_total", "0x90", STEP),
}


@pytest.mark.parametrize("name", NAMES)
def test_an_alert_fires_only_for_its_fault(tmp_path, name):
    series, well, ill = CASES[name]
    limits = [{"series": limit, "values": "100x90"} for limit in ("baton_queue_limit_bytes", "baton_budget_limit")]
    fired = f'count(count_over_time(ALERTS{{alertname="{name}",alertstate="firing"}}[2h]))'
    cases = [{"interval": "1m", "input_series": [{"series": series, "values": values}, *limits],
              "promql_expr_test": [{"expr": fired, "eval_time": "85m", "exp_samples": samples}]}
             for values, samples in [(well, []), (ill, [{"labels": "{}", "value": 1}])]]
    (tmp_path / "t.yml").write_text(json.dumps({"rule_files": [str(ALERTS)], "evaluation_interval": "1m", "tests": cases}))
    result = subprocess.run(["promtool", "test", "rules", tmp_path / "t.yml"], capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
