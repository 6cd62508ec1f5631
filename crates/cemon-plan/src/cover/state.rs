//! A choice of sets that knows, for every set, what taking or dropping it would change.

use super::{Choice, Cover};

#[derive(Debug, Clone, Copy)]
struct Element {
    penalty: i64,
    /// How many chosen sets hold it, and their numbers xor-ed, which names the set if there is just one.
    holders: u32,
    sole: u32,
}

#[derive(Debug, Clone)]
pub(super) struct State<'a> {
    cover: &'a Cover,
    elements: Vec<Element>,
    pub(super) chosen: Vec<bool>,
    /// What flipping each set would add to the cost.
    pub(super) change: Vec<i64>,
    pub(super) cost: i64,
    /// Sets whose flip has come to lower the cost. Some may no longer.
    pub(super) promising: Vec<u32>,
    pub(super) steps: u64,
}

impl<'a> State<'a> {
    pub(super) fn new(cover: &'a Cover, sets: &[u32]) -> Self {
        let mut elements: Vec<_> =
            cover.penalties.iter().map(|&penalty| Element { penalty, holders: 0, sole: 0 }).collect();
        let (mut chosen, mut change, mut cost) = (vec![false; cover.costs.len()], cover.costs.clone(), 0);
        for &set in sets {
            (chosen[set as usize], change[set as usize]) = (true, -cover.costs[set as usize]);
            cost += cover.costs[set as usize];
            for &member in &cover.members[set as usize] {
                elements[member as usize].holders += 1;
                elements[member as usize].sole ^= set;
            }
        }
        for (element, holders) in elements.iter().zip(cover.holders.iter()) {
            if element.holders == 0 {
                cost += element.penalty;
                holders.iter().for_each(|&set| change[set as usize] -= element.penalty);
            } else if element.holders == 1 {
                change[element.sole as usize] += element.penalty;
            }
        }
        let promising = (0..change.len() as u32).filter(|&set| change[set as usize] < 0).collect();
        Self { cover, elements, chosen, change, cost, promising, steps: cover.size() }
    }

    pub(super) fn choice(&self) -> Choice {
        Choice {
            cost: self.cost,
            sets: (0..self.chosen.len() as u32).filter(|&set| self.chosen[set as usize]).collect(),
        }
    }

    pub(super) fn flip(&mut self, set: u32) {
        let (cover, change) = (self.cover, &mut self.change[..]);
        let own = change[set as usize];
        let taking = !self.chosen[set as usize];
        let members = &cover.members[set as usize];
        self.steps += 4 * members.len() as u64 + 8;
        for &member in members {
            let element = &mut self.elements[member as usize];
            // The other chosen sets that hold the element are the same before and after.
            let (others, sole) =
                if taking { (element.holders, element.sole) } else { (element.holders - 1, element.sole ^ set) };
            (element.holders, element.sole) = (others + u32::from(taking), element.sole ^ set);
            let penalty = if taking { element.penalty } else { -element.penalty };
            let mut adjust = |other: u32, by: i64| {
                let before = change[other as usize];
                change[other as usize] = before + by;
                if before >= 0 && before + by < 0 {
                    self.promising.push(other);
                }
            };
            if others == 0 {
                let holders = &cover.holders[member as usize];
                self.steps += holders.len() as u64;
                holders.iter().for_each(|&other| adjust(other, penalty));
            } else if others == 1 {
                adjust(sole, -penalty);
            }
        }
        (change[set as usize], self.chosen[set as usize]) = (-own, taking);
        self.cost += own;
        if own > 0 {
            self.promising.push(set);
        }
    }

    /// Flips sets for as long as one lowers the cost, but for `pinned`. The flips are added to `log`.
    ///
    /// The set that gains most for its cost goes first, so that large replies do not spoil a partition.
    pub(super) fn descend(&mut self, pinned: Option<u32>, log: &mut Vec<u32>) {
        let mut heap = std::collections::BinaryHeap::new();
        let merit = |state: &Self, set: u32| {
            let (gain, cost) = (-state.change[set as usize] as f32, state.cover.costs[set as usize].max(1) as f32);
            // The bits of positive floats sort as the floats do.
            (gain > 0.0 && Some(set) != pinned)
                .then(|| (gain / cost * if state.chosen[set as usize] { 1e6 } else { 1.0 }).to_bits())
        };
        loop {
            self.steps += 6 * self.promising.len() as u64;
            while let Some(set) = self.promising.pop() {
                heap.extend(merit(self, set).map(|merit| (merit, set)));
            }
            let Some((promised, set)) = heap.pop() else { return };
            match merit(self, set) {
                Some(merit) if merit < promised => heap.push((merit, set)),
                Some(_) => {
                    self.flip(set);
                    log.push(set);
                }
                None => {}
            }
        }
    }
}
