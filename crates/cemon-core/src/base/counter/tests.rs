//! Runs of readings, a second apart unless they say otherwise.

use super::*;

const PLAIN: Keeper = Keeper { is_narrow: false, is_exact: false, uptime: None };
const NARROW: Keeper = Keeper { is_narrow: true, ..PLAIN };
const EXACT: Keeper = Keeper { is_exact: true, ..PLAIN };

fn bytes(seconds: u64, bytes: u64) -> Reading {
    let (duration, delay) = (Some(Duration::from_secs(seconds)), Some(Duration::ZERO));
    Reading { bytes: Some(bytes), duration, delay, ..Reading::default() }
}

fn both(seconds: u64, packets: u64, size: u64) -> Reading {
    Reading { packets: Some(packets), ..bytes(seconds, size) }
}

fn from_zero(reading: Reading) -> Reading {
    Reading { began_at_zero: true, ..reading }
}

fn read_after(counter: &mut Counter, seconds: u64, reading: Reading, keeper: Keeper) -> Step {
    counter.grow_older(Time::ZERO, Time::ZERO + Duration::from_secs(seconds));
    counter.read(reading, keeper)
}

fn added(step: Step) -> i64 {
    if let Step::Counted(count) | Step::AtLeast(count) | Step::Reset(count) = step { count.bytes } else { 0 }
}

fn total_of(readings: impl IntoIterator<Item = Reading>, keeper: Keeper) -> i64 {
    let mut counter = Counter::default();
    readings.into_iter().map(|reading| added(read_after(&mut counter, 1, reading, keeper))).sum()
}

fn total(readings: &[(u64, u64)], keeper: Keeper) -> i64 {
    total_of(readings.iter().map(|&(seconds, size)| bytes(seconds, size)), keeper)
}

/// The step to a second reading that comes so many seconds after the first.
fn step(first: Reading, seconds: u64, second: Reading, keeper: Keeper) -> Step {
    let mut counter = Counter::default();
    counter.read(first, keeper);
    read_after(&mut counter, seconds, second, keeper)
}

fn size(bytes: i64) -> Count {
    Count { packets: 0, bytes }
}

#[test]
fn a_small_or_single_fall_is_a_glitch() {
    assert_eq!(total(&[(1, 9000), (2, 8500), (3, 8500), (4, 9600)], PLAIN), 9600);
    assert_eq!(total(&[(1, 9000), (2, 0), (3, 9600)], PLAIN), 9600);
    assert_eq!(total(&[(1, 9000), (2, 8500), (3, 9600)], NARROW), 9600);
}

#[test]
fn any_fall_is_a_reset_after_a_reported_change_or_on_an_exact_switch() {
    let mut counter = Counter::default();
    counter.read(bytes(1, 9000), PLAIN);
    counter.note_change();
    assert_eq!(read_after(&mut counter, 1, bytes(2, 8500), PLAIN), Step::Reset(size(8500)));
    assert_eq!(total(&[(1, 9000), (2, 8500), (3, 9600)], EXACT), 9000 + 9600);
    let older = Reading { delay: Some(Duration::from_secs(2)), ..bytes(1, 8500) };
    assert_eq!(step(bytes(1, 9000), 1, older, EXACT), Step::Fell);
}

#[test]
fn only_a_narrow_counter_wraps() {
    assert_eq!(total(&[(1, 4_294_967_000), (2, 704)], NARROW), 4_294_968_000);
    assert_eq!(total(&[(1, 4_294_967_000), (2, 704)], PLAIN), 4_294_967_000);
}

#[test]
fn a_narrow_counter_may_gain_nearly_a_whole_turn() {
    let readings = (0..9).map(|step| both(step, step * 4_000_000, step * 4_000_000_000 % (1 << 32)));
    assert_eq!(total_of(readings, NARROW), 8 * 4_000_000_000);
}

#[test]
fn a_rule_that_is_overwritten_may_keep_its_counters() {
    assert_eq!(step(bytes(60, 1_000_000), 1, bytes(0, 1_001_000), EXACT), Step::AtLeast(size(1_000)));
}

#[test]
fn a_reset_shows_in_the_duration_or_in_two_low_readings() {
    assert_eq!(total(&[(60, 1_000_000), (1, 500)], PLAIN), 1_000_500);
    assert_eq!(total(&[(0, 1_000_000), (0, 500), (0, 700)], PLAIN), 1_000_700);
}

#[test]
fn a_reset_need_not_make_the_counter_fall() {
    assert_eq!(step(bytes(60, 100), 4, from_zero(bytes(3, 300)), PLAIN), Step::Reset(size(300)));
    assert_eq!(step(bytes(2, 100), 4, from_zero(bytes(3, 300)), EXACT), Step::Reset(size(300)));
    let restarted = Keeper { uptime: Some(Duration::from_secs(5)), ..PLAIN };
    assert_eq!(step(bytes(60, 100), 9, bytes(3, 300), restarted), Step::Reset(size(300)));
    assert_eq!(step(bytes(60, 100), 4, bytes(3, 300), restarted), Step::AtLeast(size(200)));
}

#[test]
fn a_clock_that_stands_still_or_a_late_reply_is_no_reset() {
    assert_eq!(step(bytes(1, 100), 4, from_zero(bytes(1, 300)), EXACT), Step::Counted(size(200)));
    assert_eq!(step(bytes(50, 100), 4, from_zero(bytes(51, 300)), EXACT), Step::AtLeast(size(200)));
    let late = Reading { delay: Some(Duration::from_secs(3)), ..from_zero(bytes(2, 300)) };
    assert_eq!(step(bytes(1, 100), 4, late, EXACT), Step::Counted(size(200)));
}

#[test]
fn a_reset_is_seen_after_readings_without_a_duration() {
    let mut counter = Counter::default();
    counter.read(bytes(2, 900), PLAIN);
    read_after(&mut counter, 60, Reading { duration: None, ..bytes(0, 1000) }, PLAIN);
    // Ten seconds are more than the last duration, and far less than the rule's age.
    assert_eq!(read_after(&mut counter, 1, bytes(10, 800), PLAIN), Step::Reset(size(800)));
}

#[test]
fn a_counter_that_is_missing_or_too_large_keeps_its_value() {
    let mut counter = Counter::default();
    let mut read = |packets, bytes| counter.read(Reading { packets, bytes, ..Reading::default() }, PLAIN);
    assert_eq!(read(Some(3), Some(300)), Step::Counted(Count { packets: 3, bytes: 300 }));
    assert_eq!(read(None, Some(500)), Step::Counted(size(200)));
    assert_eq!(read(Some(5), Some(u64::MAX - 1)), Step::Counted(Count { packets: 2, bytes: 0 }));
}

#[test]
fn counters_that_cannot_be_true_are_not_counted() {
    let all_ones = u64::from(u32::MAX);
    for (packets, size) in [(11, 1 << 40), (all_ones, all_ones), (1 << 50, 1 << 60), (1 << 40, 2_000), (11, all_ones)] {
        let wrong = |seconds| both(seconds, packets, size);
        assert_eq!(total_of([both(1, 10, 1_000), wrong(2), both(3, 30, 3_000)], PLAIN), 3_000);
        let twice = [both(1, 10, 1_000), wrong(2), wrong(3), both(4, 40, 4_000), both(5, 50, 5_000)];
        assert_eq!(total_of(twice, PLAIN), 2_000, "{packets} packets of {size} bytes");
    }
    assert_eq!(
        total_of([both(1, 1 << 40, 1 << 50), both(2, (1 << 40) + (1 << 25), (1 << 50) + (1 << 35))], PLAIN),
        (1 << 50) + (1 << 35)
    );
}

/// The steps to these readings from a first one of 9,000 bytes.
fn steps(sizes: [u64; 3], may_be_older: bool) -> [Step; 3] {
    let (mut counter, mut second) = (Counter::default(), 60);
    counter.read(bytes(second, 9_000), PLAIN);
    sizes.map(|size| {
        second += 1;
        read_after(&mut counter, 1, Reading { may_be_older, ..bytes(second, size) }, PLAIN)
    })
}

#[test]
fn a_small_fall_that_lasts_may_have_lost_packets() {
    assert_eq!(steps([5_000, 8_000, 9_600], false), [Step::Fell, Step::StayedLow, Step::Counted(size(600))]);
}

#[test]
fn the_low_values_of_an_older_copy_are_no_reset() {
    assert_eq!(steps([0, 0, 9_600], true), [Step::Fell, Step::Fell, Step::Counted(size(600))]);
}
