//! A configuration that changes while the engine runs.

use cemon_core::Output;

use crate::observing::{along, install, line};
use crate::*;

fn reconfigure(sim: &mut Simulation, change: impl FnOnce(&mut Config)) {
    let mut config = sim.engine.config().clone();
    change(&mut config);
    sim.engine.reconfigure(config);
}

#[test]
fn a_new_limit_on_ended_flows_holds_at_once() {
    let mut sim = abilene(controller(Scheme::Best), Version::V1_3);
    let ended = |sim: &Simulation| Vec::from_iter(flows(sim, FlowState::Ended).iter().map(|flow| flow.packets));
    let end_flows = |sim: &mut Simulation, sizes: std::ops::Range<u16>| {
        for size in sizes {
            send(sim, udp(0, 2, size), size.into());
            sim.run_for(SECOND);
        }
        sim.run_for(SECOND * 15);
    };
    end_flows(&mut sim, 1..6);
    assert_eq!(ended(&sim), [1, 2, 3, 4, 5]);
    reconfigure(&mut sim, |config| config.limits.ended_flows = 3);
    assert_eq!(ended(&sim), [3, 4, 5]);
    end_flows(&mut sim, 6..11);
    assert_eq!((sim.engine.flow_counts().ended, ended(&sim)), (10, vec![8, 9, 10]));
}

#[test]
fn periods_of_no_time_and_of_all_time_are_bounded() {
    let mut sim = line();
    reconfigure(&mut sim, |config| (config.sweep, config.blind_sweep) = (Duration::MAX, Duration::ZERO));
    let Config { sweep, blind_sweep, .. } = *sim.engine.config();
    assert_eq!((sweep, blind_sweep), (SECOND * 86_400, SECOND / 100));
    install(&mut sim, along(1, true));
    send(&mut sim, udp(0, 2, 1), 5);
    sim.run_for(SECOND * 4);
    assert_eq!(Vec::from_iter(flows(&sim, FlowState::Active).iter().map(|flow| flow.packets)), [5]);
}

#[test]
fn a_plan_of_the_old_scheme_that_comes_late_is_not_adopted() {
    for (scheme, adopted) in [(Scheme::Mcps, 1), (Scheme::PerFlow, 0)] {
        let mut sim = abilene(controller(Scheme::Mcps), Version::V1_3);
        sim.run_for(SECOND / 2);
        (0..30).for_each(|port| send(&mut sim, udp(0, 2, port), 1));
        // The engine is driven by hand from here, so that the planner can be held up.
        let mut now = sim.now();
        let job = (0..100).find_map(|_| {
            now = now + SECOND / 100;
            sim.engine.tick(now);
            std::iter::from_fn(|| sim.engine.poll_output())
                .find_map(|output| if let Output::Plan(job) = output { Some(job) } else { None })
        });
        let before = sim.engine.plan().rebuilds;
        reconfigure(&mut sim, |config| config.scheme = scheme);
        sim.engine.adopt(job.unwrap().run());
        assert_eq!(sim.engine.plan().rebuilds - before, adopted);
    }
}
