//! A set of items at points, which finds the least item in a range of points.
//!
//! It is a treap: a search tree by point, kept balanced by being a heap of random numbers too. Each
//! node knows the least item below it, which is what the standard library's trees cannot do.

use std::cmp::Ordering;
use std::hash::BuildHasher;
use std::ops::RangeInclusive;

use foldhash::quality::{FixedState, RandomState};

use crate::engine::work;

#[derive(Clone)]
pub(super) struct Tree<T> {
    root: Link<T>,
    /// The last node's priority, from which the next is made.
    random: u64,
}

type Link<T> = Option<Box<Node<T>>>;

#[derive(Clone)]
struct Node<T> {
    key: (u64, T),
    priority: u64,
    least: T,
    /// Lesser keys, and greater.
    children: [Link<T>; 2],
}

impl<T: Copy + Ord> Tree<T> {
    pub(super) fn new() -> Self {
        // A client that knew the priorities could unbalance the tree. Where work is counted, the
        // count must be the same in every run.
        let random = if cfg!(debug_assertions) { 0 } else { RandomState::default().hash_one(0) };
        Self { root: None, random }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.root.is_none()
    }

    pub(super) fn insert(&mut self, point: u64, item: T) {
        self.random = FixedState::default().hash_one(self.random);
        let (key, priority) = ((point, item), self.random);
        let node = Box::new(Node { key, priority, least: item, children: [None, None] });
        let (lesser, greater) = split(self.root.take(), &key);
        self.root = merge(merge(lesser, Some(node)), greater);
    }

    pub(super) fn remove(&mut self, point: u64, item: T) {
        let (lesser, greater) = split(self.root.take(), &(point, item));
        self.root = merge(lesser, greater);
    }

    /// Lowers `best` to the least item among `points` that `accept` takes.
    pub(super) fn search(
        &self,
        points: &RangeInclusive<u64>,
        best: &mut Option<T>,
        accept: &mut impl FnMut(T) -> bool,
    ) {
        self.root.iter().for_each(|root| root.search(points, best, accept));
    }
}

impl<T: Copy + Ord> Node<T> {
    fn with_child(mut self: Box<Self>, side: usize, child: Link<T>) -> Link<T> {
        self.children[side] = child;
        let below = self.children.iter().flatten().map(|child| child.least);
        self.least = below.fold(self.key.1, T::min);
        Some(self)
    }

    fn search(
        &self,
        points: &RangeInclusive<u64>,
        best: &mut Option<T>,
        accept: &mut impl FnMut(T) -> bool,
    ) {
        let beats = |item: T, best: &Option<T>| best.is_none_or(|best| item < best);
        if !beats(self.least, best) {
            return;
        }
        work::note();
        let (point, item) = self.key;
        let mut sides = [
            self.children[0].as_ref().filter(|_| *points.start() <= point),
            self.children[1].as_ref().filter(|_| point <= *points.end()),
        ];
        // The more promising side goes first, and most often spares the other.
        sides.sort_by_key(|side| side.map(|child| child.least));
        sides.into_iter().flatten().for_each(|child| child.search(points, best, accept));
        if points.contains(&point) && beats(item, best) && accept(item) {
            *best = Some(item);
        }
    }
}

/// The trees of the keys below and above `key`, which is itself dropped.
fn split<T: Copy + Ord>(tree: Link<T>, key: &(u64, T)) -> (Link<T>, Link<T>) {
    let Some(mut node) = tree else { return (None, None) };
    match node.key.cmp(key) {
        Ordering::Less => {
            let (lesser, greater) = split(node.children[1].take(), key);
            (node.with_child(1, lesser), greater)
        }
        Ordering::Greater => {
            let (lesser, greater) = split(node.children[0].take(), key);
            (lesser, node.with_child(0, greater))
        }
        Ordering::Equal => node.children.into(),
    }
}

/// Every key of `lesser` is below every key of `greater`.
fn merge<T: Copy + Ord>(lesser: Link<T>, greater: Link<T>) -> Link<T> {
    match (lesser, greater) {
        (Some(mut lesser), Some(greater)) if lesser.priority > greater.priority => {
            let child = merge(lesser.children[1].take(), Some(greater));
            lesser.with_child(1, child)
        }
        (Some(lesser), Some(mut greater)) => {
            let child = merge(Some(lesser), greater.children[0].take());
            greater.with_child(0, child)
        }
        (lesser, greater) => lesser.or(greater),
    }
}
