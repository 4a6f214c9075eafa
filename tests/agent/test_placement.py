"""Which instances get a place, and in what order they may start."""

import json

import pytest

from ocistore.agent.placement import Node, Service, place
from ocistore.spec.instances import DesiredInstances
from ocistore.spec.item_config import ItemConfig
from ocistore.spec.names import ItemName
from ocistore.spec.unit_config import NodeConfig, Ratios

NODE = Node(NodeConfig(labels=("a", "b")), dmips=1000, ram=1000, resources={"modem": 2}, subjects=("driver",))


def placed(*desired, node=NODE, **configs):
    services = {
        name: Service(ItemName(name, "1"), f"{name}-code", name, ItemConfig.parse(json.dumps(config).encode()))
        for name, config in configs.items()
    }
    return list(place([DesiredInstances(item, "default", *rest) for item, *rest in desired], services, node).values())


@pytest.mark.parametrize(
    ("config", "ratios", "fitting"),
    [
        ({}, Ratios(), 9),
        ({"quotas": {"ramLimit": 500}}, Ratios(), 4),
        ({"quotas": {"ramLimit": 500}}, Ratios(ram=100), 2),
        ({"quotas": {"cpuDMIPSLimit": 1000}}, Ratios(cpu=20, ram=100), 5),
        ({"quotas": {"cpuLimit": 50}}, Ratios(), 4),
        ({"quotas": {"ramLimit": 300}, "requestedResources": {"ram": 900}}, Ratios(), 3),
        ({"requestedResources": {"cpu": 900}}, Ratios(), 1),
        ({"requestedResources": {"cpu": 900}, "skipResourceLimits": True}, Ratios(), 9),
        ({"resources": ["modem"]}, Ratios(), 2),
        ({"resources": ["gpu"]}, Ratios(), 0),
    ],
)
def test_an_instance_reserves_its_request_or_its_share_of_its_quota(config, ratios, fitting):
    found = placed(("app", 9), node=NODE._replace(config=NodeConfig(ratios=ratios)), app=config)
    assert [each.blocker and each.blocker.state for each in found] == [None] * fitting + ["failed"] * (9 - fitting)


def test_a_higher_priority_is_placed_first_and_what_does_not_fit_takes_nothing():
    large, small = {"requestedResources": {"ram": 600}}, {"requestedResources": {"ram": 400}}
    found = placed(("a", 1, 0), ("b", 1, 1), ("c", 1, 2), ("d", 1, 9, ("a", "x")), a=small, b=large, c=large, d=large)
    assert [(each.item.name, each.blocker and each.blocker.reason) for each in found] == [
        ("d", "this node lacks the label 'x'"),
        ("c", None),
        ("b", "it needs 600 bytes of RAM, and this node has 400 left"),
        ("a", None),
    ]


def test_a_subject_that_the_unit_must_report_and_an_item_that_is_not_listed():
    desired = [DesiredInstances("app", subject, 1, needs_subject=True) for subject in ("driver", "guest")]
    service = Service(ItemName("app", "1"), "", "content", ItemConfig.parse(b"{}"))
    found = place([*desired, DesiredInstances("typo", "s", 1)], {"app": service}, NODE).values()
    assert [each.blocker and each.blocker.state for each in found] == [None, "inactive", "failed"]


def test_dependencies_go_by_name_or_codename_and_a_circle_is_broken():
    def on(*names):
        return {"dependencies": [{"item": name, "condition": "healthy"} for name in names]}

    found = placed(("a", 1), ("b", 1), ("c", 1), a=on("b-code", "absent"), b=on("a"), c=on("c", "a"))
    waits = {each.item.name: [item for item, _ in each.after] for each in found}
    assert waits in ({"a": ["b"], "b": [], "c": ["a"]}, {"a": [], "b": ["a"], "c": ["a"]})
