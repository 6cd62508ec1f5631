import re
import time

from lab.daemon import cemon
from lab.faucet import HOSTS, chatter, faucet
from lab.processes import wait_for


def test_beside_faucet_hosts_and_links_match_the_switches_and_no_rule_changes(ovs, tmp_path):
    def tables():
        """Every rule with the second in which it was added."""
        rules = ((n, rule.text, time.monotonic()) for n in ovs.switches for rule in ovs.rules(n))
        age = lambda text: float(re.search(r"duration=([\d.]+)", text)[1])
        return {(n, re.sub(r"(duration|n_packets|n_bytes)=\S+", "", text)): now - age(text) for n, text, now in rules}

    def per_host():
        rules = (
            (n, rule, re.search(r"table=(\d+).*dl_src=(02:[\w:]+)", rule.text))
            for n in ovs.switches
            for rule in ovs.rules(n)
        )
        return {(n, int(found[1]), found[2]): (rule.packets, rule.bytes) for n, rule, found in rules if found}

    def sent(link):
        return int(
            re.search(
                r"tx pkts=\d+, bytes=(\d+)",
                ovs.ofctl("dump-ports", f"s{int(link['src']['dpid'], 16)}", link["src"]["port"]),
            )[1]
        )

    with faucet(ovs, tmp_path) as topology:
        time.sleep(1)
        before, port = tables(), None
        for _ in range(2):
            with cemon(tmp_path, "--topology", topology, "--interval", "300ms", port=port) as daemon:
                if port is None:
                    ovs.attach(port := daemon.port, service=True)
                chatter(ovs)
                time.sleep(1)

                def ours(daemon=daemon):
                    groups = (
                        group
                        for group in daemon.items("rules?group_by=eth_src")
                        if group["match"]["eth_src"].startswith("02:")
                    )
                    return {
                        (int(it["dpid"], 16), it["table"], it["match"]["eth_src"]): (it["packets"], it["bytes"])
                        for it in groups
                    }

                wait_for(lambda: ours() == per_host(), "per-host counters")
                assert len(per_host()) == 3 * len(HOSTS) and max(per_host().values())[0] >= 30
                links = lambda daemon=daemon: daemon.items("links")
                wait_for(
                    lambda: [link["bytes"] for link in links()] == [sent(link) for link in links()], "link counters"
                )
                assert len(links()) == 4 and [it["name"] for it in daemon.items("switches")] == ["s1", "s2", "s3"]
                daemon.process.kill()
        after = tables()
    assert before.keys() == after.keys() and len(before) > 60
    assert all(abs(after[rule] - born) < 1 for rule, born in before.items())
