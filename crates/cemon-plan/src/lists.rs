//! Many short lists, stored in one allocation.

use std::ops::{Index, Range};

/// Many short lists in one allocation.
#[derive(Debug, Clone)]
pub(crate) struct Lists<T> {
    starts: Vec<u32>,
    items: Vec<T>,
}

impl<T> Default for Lists<T> {
    fn default() -> Self {
        Self { starts: vec![0], items: Vec::new() }
    }
}

impl<T> Lists<T> {
    pub(crate) fn push(&mut self, list: impl IntoIterator<Item = T>) {
        self.items.extend(list);
        self.starts.push(self.items.len() as u32);
    }

    /// Where a list lies in [`items`](Self::items).
    pub(crate) fn range(&self, list: usize) -> Range<usize> {
        self.starts[list] as usize..self.starts[list + 1] as usize
    }

    pub(crate) fn items(&self) -> &[T] {
        &self.items
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &[T]> + Clone {
        self.starts.windows(2).map(|ends| &self.items[ends[0] as usize..ends[1] as usize])
    }
}

impl<T: Copy + Default> Lists<T> {
    /// Sorts `(list, item)` pairs into `count` lists, keeping their order.
    pub(crate) fn grouped(count: usize, pairs: impl Iterator<Item = (usize, T)> + Clone) -> Self {
        let mut starts = vec![0u32; count + 1];
        pairs.clone().for_each(|(list, _)| starts[list + 1] += 1);
        for list in 0..count {
            starts[list + 1] += starts[list];
        }
        let mut items = vec![T::default(); starts[count] as usize];
        let mut next = starts.clone();
        pairs.for_each(|(list, item)| {
            items[next[list] as usize] = item;
            next[list] += 1;
        });
        Self { starts, items }
    }
}

impl Lists<u32> {
    /// Drops each item that is the same as the one before it in its list.
    pub(crate) fn deduplicated(self) -> Self {
        if self.iter().all(|list| list.windows(2).all(|pair| pair[0] != pair[1])) {
            return self;
        }
        let mut lists = Self::default();
        self.iter().for_each(|list| lists.push(list.chunk_by(u32::eq).map(|same| same[0])));
        lists
    }
    /// For each of `count` items, the lists that hold it.
    pub(crate) fn transposed(&self, count: usize) -> Self {
        Self::grouped(
            count,
            self.iter().zip(0..).flat_map(|(items, list)| items.iter().map(move |&item| (item as usize, list))),
        )
    }
}

impl<T> Index<usize> for Lists<T> {
    type Output = [T];

    fn index(&self, list: usize) -> &[T] {
        &self.items[self.range(list)]
    }
}
