"""How members put their answers together, and NATS as people run it. The switches are scripted."""

import signal
import struct
import time
from collections import Counter
from contextlib import ExitStack

import pytest

from lab.daemon import cemon
from lab.fleet import Senders, await_fleet, member
from lab.nats import Nats, nats, view
from lab.processes import free_port, frozen, wait_for
from lab.scripted import Switch
from lab.traffic import shown

PAIR = ("10.0.0.1", "10.0.0.2")


def address(number):
    return f"10.{number >> 16}.{number >> 8 & 255}.{number & 255}"


def fleet_of(stack, folder, servers, sizes, *flags):
    """A member for each of the tables of bytes, once all have counted them."""
    daemons = [stack.enter_context(member(folder, servers, f"m{n}", *flags)) for n in range(len(sizes))]
    senders = [Senders(n + 1, list(sizes[n])).attach(daemon) for n, daemon in enumerate(daemons)]
    await_fleet(daemons, len(daemons))
    for it, own in zip(senders, sizes, strict=True):
        it.send(own)
    total = sum(sum(own.values()) for own in sizes)
    wait_for(lambda: daemons[0].get("traffic?from=-10m&limit=1")["bytes"] == total, "all bytes", 60)
    return daemons, senders


def test_a_group_that_is_small_at_each_member_is_found_to_be_the_largest_and_all_pages_add_up(tmp_path):
    own = lambda n: {(address(n << 16 | pair), "10.9.0.1"): 5_000 + pair for pair in range(1, 2_000)}
    sizes = [own(n) | {PAIR: 4_000} for n in (1, 2, 3)]
    # Such small messages make each reply come in many parts.
    with nats(tmp_path, 1, "max_payload: 8192") as servers, ExitStack() as stack:
        daemons, _ = fleet_of(stack, tmp_path, servers, sizes)
        top = daemons[1].get("traffic?from=-10m&limit=2&step=1m")
        assert [it["bytes"] for it in top["items"]] == [12_000, 6_999] and top["bound"] is None and not top["partial"]
        items, cursor = [], ""
        while cursor is not None:
            page = daemons[2].get(f"traffic?from=-10m&limit=900&cursor={cursor}")
            items, cursor = items + page["items"], page["next"]
        assert len(items) == 5_998
        assert {tuple(it["key"].values()): it["bytes"] for it in items} == sum(map(Counter, sizes), Counter())


def test_a_top_list_of_too_many_groups_is_exact_or_states_its_bound(tmp_path):
    flat = lambda n: {(address(n << 16 | pair), "10.9.0.1"): 1_000 for pair in range(1, 16_000)}
    sizes = [flat(1) | {PAIR: 900_000, PAIR[::-1]: 900}, flat(2) | {PAIR: 5, PAIR[::-1]: 900}]
    with nats(tmp_path, 1) as servers, ExitStack() as stack:
        daemons, _ = fleet_of(stack, tmp_path, servers, sizes, "--interval", "2s")
        first, two = (daemons[0].get(f"traffic?from=-10m&limit={limit}") for limit in (1, 2))
        assert ([it["bytes"] for it in first["items"]], first["bound"]) == ([900_005], None)
        assert ([it["bytes"] for it in two["items"]], two["bound"]) == ([900_005, 1_000], 2_000)


def test_members_learn_the_link_between_their_switches_from_another_controllers_probes(tmp_path):
    def probe(dpid, port):
        elements = [(1, f"\x07dpid:{dpid:016x}".encode()), (2, b"\x02" + struct.pack("!I", port)), (0, b"")]
        head = bytes.fromhex("0180c200000e 020000000001 88cc")
        return head + b"".join(struct.pack("!H", kind << 9 | len(value)) + value for kind, value in elements)

    with nats(tmp_path, 1) as servers, ExitStack() as stack:
        daemons, (near, far) = fleet_of(stack, tmp_path, servers, [{PAIR: 0}, {PAIR: 0}])
        near.send({PAIR: 7_000})
        far.send({PAIR: 6_000})
        wait_for(lambda: shown(daemons[1], "src,dst") == {PAIR: 13_000}, "traffic of two networks")
        near.switch.packet_in(2, probe(2, 1))
        far.switch.packet_in(1, probe(1, 2))
        wait_for(lambda: shown(daemons[1], "src,dst") == {PAIR: 7_000}, "traffic of one network")
        links = lambda: [[int(it[end]["dpid"], 16) for end in ("src", "dst")] for it in daemons[0].items("links")]
        wait_for(lambda: links() == [[1, 2], [2, 1]], "link")


def test_namesakes_are_two_members_and_one_that_restarts_takes_its_own_place(tmp_path):
    with nats(tmp_path, 1) as servers, member(tmp_path, servers, "same") as first:
        Switch(1).connect(first.port)
        for dpid in (2, 2):
            with member(tmp_path, servers, "same") as second:
                Switch(dpid).connect(second.port)
                await_fleet([first, second], 2)
            wait_for(lambda: view(first)["missing"] == ["same"], "loss of the namesake")


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_answers_are_whole_without_any_one_of_three_servers(tmp_path, how):
    with nats(tmp_path) as servers, ExitStack() as stack:
        daemons, senders = fleet_of(stack, tmp_path, servers, [{PAIR: 1_000}] * 3)
        for index in range(3):
            with frozen(servers.processes[index]) if how == signal.SIGSTOP else ExitStack():
                if how == signal.SIGKILL:
                    servers.stop(index, how)
                for it in senders:
                    it.send({PAIR: 1_000})
                due = [(6_000 + 3_000 * index, False)] * 3
                answers = lambda: [
                    (it["bytes"], it["partial"]) for it in (one.get("traffic?from=-10m") for one in daemons)
                ]
                wait_for(lambda: answers() == due, "whole answers", 40)
            if how == signal.SIGKILL:
                servers.start(index)


def test_without_nats_a_member_answers_for_itself_and_names_the_others(tmp_path):
    with nats(tmp_path, 1) as servers, ExitStack() as stack:
        daemons, _ = fleet_of(stack, tmp_path, servers, [{PAIR: 1_000}, {PAIR: 20_000}])
        servers.stop(0, signal.SIGKILL)
        answer = lambda: [daemons[0].get("traffic?from=-10m")[key] for key in ("bytes", "partial", "missing")]
        wait_for(lambda: answer() == [1_000, True, ["m1"]], "partial answer")
        assert "NATS cannot be used" in view(daemons[0])["partial"]
        servers.start(0)
        wait_for(lambda: answer() == [21_000, False, []], "whole answer")


def test_an_answer_is_partial_for_the_time_that_a_member_has_forgotten(tmp_path):
    with nats(tmp_path, 1) as servers, ExitStack() as stack:
        (first, second), senders = fleet_of(stack, tmp_path, servers, [{PAIR: 1_000}, {PAIR: 20_000}])
        time.sleep(6)
        assert not first.get("traffic?from=-10m")["partial"]
        second.process.kill()
        second.process.wait()
        second = stack.enter_context(member(tmp_path, servers, "m1"))
        senders[1].attach(second)
        await_fleet([first, second], 2)
        assert [first.get("traffic?from=-10m")[key] for key in ("bytes", "partial", "missing")] == [1_000, True, []]
        wait_for(lambda: not first.get("traffic?from=-3s")["partial"], "whole answer about the present")


def test_members_meet_through_a_leaf_node_and_its_hub(tmp_path):
    uplink = free_port()
    with ExitStack() as stack:
        hub, leaf = (Nats(tmp_path / name, stack, [(free_port(), 0)], "") for name in ("hub", "leaf"))
        hub.settings = f"leafnodes {{ listen: 127.0.0.1:{uplink} }}"
        leaf.settings = f'leafnodes {{ remotes: [{{ url: "nats://127.0.0.1:{uplink}" }}] }}'
        for server in (hub, leaf):
            server.folder.mkdir()
            server.domain = server.folder.name
            server.start(0)
        wait_for(lambda: "Leafnode connection created" in (leaf.folder / "nats0.log").read_text(), "uplink")
        (tmp_path / "cemon.toml").write_text('[cluster]\ndomain = "leaf"')
        near = stack.enter_context(member(tmp_path, leaf, "near"))
        far = stack.enter_context(member(tmp_path, hub, "far", "--config", tmp_path / "cemon.toml"))
        for daemon, dpids in ((near, (1, 2)), (far, (2, 3))):
            for dpid in dpids:
                Switch(dpid).connect(daemon.port)
        await_fleet([near, far], 3)
        wait_for(lambda: sum(len(it["switches"]) for it in view(far)["instances"]) == 3, "shares")


def test_an_instance_that_is_no_member_takes_only_its_own_name(tmp_path):
    with cemon(tmp_path) as daemon:
        Switch(1).connect(daemon.port)
        wait_for(lambda: daemon.items("switches"), "switch")
        assert "missing" not in daemon.get("switches")
        with pytest.raises(OSError, match="404"):
            daemon.get("switches?instance=another")
