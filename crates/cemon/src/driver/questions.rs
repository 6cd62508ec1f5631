//! Questions, whose answers do not depend on the order of the inputs. Each has a place in the engine's queue, and may be answered ahead of it
//! while replies pile up there, as long as that takes only a small share of the engine's time.

use std::sync::mpsc;
use std::time::Instant;

use cemon_core::Engine;

/// After an early answer, the next waits this many times as long as it took.
const REST: u32 = 4;

pub(super) type Question = Box<dyn FnOnce(&mut Engine) + Send>;

pub(super) struct Questions {
    waiting: mpsc::Receiver<Question>,
    /// Places in the queue whose questions have been answered already.
    spent: usize,
    rested: Instant,
}

impl Questions {
    pub(super) fn new() -> (mpsc::Sender<Question>, Self) {
        let (sender, waiting) = mpsc::channel();
        (sender, Self { waiting, spent: 0, rested: Instant::now() })
    }

    /// Answers the next question when its turn in the queue comes, unless it was answered early.
    pub(super) fn answer_in_turn(&mut self, engine: &mut Engine) {
        if self.spent > 0 {
            self.spent -= 1;
        } else if let Ok(question) = self.waiting.try_recv() {
            question(engine);
        }
    }

    pub(super) fn answer_early(&mut self, engine: &mut Engine, clock: impl Fn() -> Instant) {
        let begun = clock();
        if let Some(question) = (begun >= self.rested).then(|| self.waiting.try_recv().ok()).flatten() {
            question(engine);
            let ended = clock();
            (self.spent, self.rested) = (self.spent + 1, ended + (ended - begun) * REST);
        }
    }
}

#[test]
fn an_early_answer_uses_up_its_place_and_is_followed_by_a_rest() {
    let ((sender, mut questions), mut engine) = (Questions::new(), Engine::new(Default::default()));
    let (answer, answers) = mpsc::channel();
    for (number, answer) in (0..3).zip(std::iter::repeat(answer)) {
        sender.send(Box::new(move |_| answer.send(number).unwrap())).unwrap();
    }
    let now = std::cell::Cell::new(Instant::now());
    let clock = || now.replace(now.get() + std::time::Duration::from_millis(10));
    let answered = || Vec::from_iter(answers.try_iter());
    (0..4).for_each(|_| questions.answer_early(&mut engine, clock));
    questions.answer_in_turn(&mut engine);
    assert_eq!(answered(), [0]);
    questions.answer_in_turn(&mut engine);
    assert_eq!(answered(), [1]);
    questions.answer_early(&mut engine, clock);
    assert_eq!(answered(), [2]);
}
