//! Counts over a sliding span of time, without locks.

use std::sync::atomic::Ordering::SeqCst;

use smallvec::SmallVec;

use crate::sync::AtomicU64;

const COUNT_BITS: u32 = 40;
/// Where a bucket's count stops growing.
pub const MAX_COUNT: u64 = (1 << COUNT_BITS) - 1;

/// What became of an addition.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Added {
    /// It was counted.
    Yes,
    /// It would have passed the ceiling.
    Full,
    /// Its bucket has left the ring.
    Expired,
}

/// A ring of epoch-aligned buckets, each with a counter for every lane.
///
/// Buckets are numbered from the epoch. A cell holds its count beside the lap of the ring that the count
/// belongs to, so that emptying a bucket and adding to it are one atomic step, and a turn loses no count.
#[derive(Debug)]
pub struct LeapArray {
    span: u64,
    buckets: u32,
    ahead: u32,
    lanes: u8,
    ring_bits: u8,
    /// Always raised before a cell is written for a newer lap.
    newest: AtomicU64,
    /// Those of a default window lie inline, which spares each key a cache miss.
    cells: SmallVec<[AtomicU64; 4]>,
}

impl LeapArray {
    /// Divides `span` nanoseconds into `buckets`, and keeps room for `ahead` buckets that are still to come.
    pub fn new(span: u64, buckets: u32, lanes: u8, ahead: u32) -> Self {
        let buckets = buckets.max(1);
        let ring = (buckets as usize + ahead as usize).next_power_of_two();
        Self {
            span: span.max(buckets.into()),
            buckets,
            ahead,
            lanes,
            ring_bits: ring.trailing_zeros() as u8,
            newest: AtomicU64::new(0),
            cells: {
                let mut cells = SmallVec::with_capacity(ring * usize::from(lanes));
                cells.resize_with(ring * usize::from(lanes), || AtomicU64::new(0));
                cells
            },
        }
    }

    /// The buckets of a window.
    #[inline]
    pub fn buckets(&self) -> u64 {
        self.buckets.into()
    }

    /// How many buckets after the newest can be written.
    #[inline]
    pub fn ahead(&self) -> u64 {
        self.ahead.into()
    }

    /// The bucket that `time` falls in.
    pub fn bucket_at(&self, time: u64) -> u64 {
        (u128::from(time) * u128::from(self.buckets) / u128::from(self.span)) as u64
    }

    /// The first nanosecond of a bucket.
    #[inline]
    pub fn start_of(&self, bucket: u64) -> u64 {
        let scaled = u128::from(bucket) * u128::from(self.span);
        // The usual counts need no slow division.
        let start = match self.buckets {
            1 => scaled,
            2 => scaled.div_ceil(2),
            buckets => scaled.div_ceil(buckets.into()),
        };
        start.try_into().unwrap_or(u64::MAX)
    }

    /// The latest bucket that any thread has reached.
    #[inline]
    pub fn newest(&self) -> u64 {
        self.newest.load(SeqCst)
    }

    /// The bucket of `now`, or a later one if another thread is there already.
    #[inline]
    pub fn present(&self, now: u64) -> u64 {
        let newest = self.newest();
        let turned =
            u128::from(now) * u128::from(self.buckets) >= u128::from(newest + 1) * u128::from(self.span);
        if turned { self.turn(now) } else { newest }
    }

    #[cold]
    fn turn(&self, now: u64) -> u64 {
        self.advance_to(self.bucket_at(now))
    }

    /// Makes `bucket` the newest unless a later one is, and returns the newest.
    pub fn advance_to(&self, bucket: u64) -> u64 {
        let before = self.newest.fetch_max(bucket, SeqCst);
        // Laps are told apart by 24 bits, so after a very long rest an old count could show once more.
        if bucket.saturating_sub(before) >> self.ring_bits >= 1 << 23 && before > 0 {
            self.clear();
        }
        // Stamps the cells that come into reach, so that a quiet lane never holds a very old lap.
        let reach = bucket + self.ahead();
        for entering in (before + self.ahead() + 1..=reach).rev().take(1 << self.ring_bits) {
            for lane in 0..self.lanes {
                self.update(entering, lane, Some);
            }
        }
        before.max(bucket)
    }

    /// The count of one bucket.
    #[inline]
    pub fn get(&self, bucket: u64, lane: u8) -> u64 {
        self.cell(bucket, lane).map_or(0, |cell| self.count_in(cell.load(SeqCst), bucket))
    }

    /// The sum of the buckets that share a window with `last` and come before it.
    #[inline]
    pub fn sum_before(&self, last: u64, lane: u8) -> u64 {
        match self.buckets {
            1 => 0,
            2 => last.checked_sub(1).map_or(0, |before| self.get(before, lane)),
            _ => ((last + 1).saturating_sub(self.buckets())..last).map(|bucket| self.get(bucket, lane)).sum(),
        }
    }

    /// The sum of the window that ends with bucket `last`.
    #[inline]
    pub fn sum(&self, last: u64, lane: u8) -> u64 {
        self.sum_before(last, lane) + self.get(last, lane)
    }

    /// Counts in the present bucket, and returns that bucket.
    #[inline]
    pub fn add(&self, now: u64, lane: u8, amount: u64) -> u64 {
        loop {
            let bucket = self.present(now);
            if self.add_to(bucket, lane, amount) != Added::Expired {
                return bucket;
            }
        }
    }

    /// Counts in a bucket no later than `ahead` after the newest.
    #[inline]
    pub fn add_to(&self, bucket: u64, lane: u8, amount: u64) -> Added {
        self.update(bucket, lane, |count| Some(count.saturating_add(amount).min(MAX_COUNT)))
    }

    /// Like [`add_to`](Self::add_to), unless the bucket would then hold more than `ceiling`.
    #[inline]
    pub fn add_within(&self, bucket: u64, lane: u8, amount: u64, ceiling: u64) -> Added {
        self.update(bucket, lane, |count| Some(count + amount).filter(|sum| *sum <= ceiling.min(MAX_COUNT)))
    }

    /// Takes back what was counted, if its bucket is still in the ring.
    pub fn subtract(&self, bucket: u64, lane: u8, amount: u64) {
        self.update(bucket, lane, |count| Some(count.saturating_sub(amount)));
    }

    /// Empties every bucket.
    pub fn clear(&self) {
        for cell in &self.cells {
            cell.fetch_and(!MAX_COUNT, SeqCst);
        }
    }

    #[inline]
    fn update(&self, bucket: u64, lane: u8, change: impl Fn(u64) -> Option<u64>) -> Added {
        let Some(cell) = self.cell(bucket, lane) else { return Added::Expired };
        let mut seen = cell.load(SeqCst);
        loop {
            // Read after the cell: if that held a newer lap, this shows it.
            if bucket + (1 << self.ring_bits) <= self.newest() + self.ahead() {
                return Added::Expired;
            }
            let Some(count) = change(self.count_in(seen, bucket)) else { return Added::Full };
            match cell.compare_exchange(seen, self.lap(bucket) | count, SeqCst, SeqCst) {
                Ok(_) => return Added::Yes,
                Err(current) => seen = current,
            }
        }
    }

    #[inline]
    fn cell(&self, bucket: u64, lane: u8) -> Option<&AtomicU64> {
        let position = (bucket & ((1 << self.ring_bits) - 1)) as usize;
        self.cells.get(usize::from(lane) << self.ring_bits | position)
    }

    #[inline]
    fn lap(&self, bucket: u64) -> u64 {
        bucket >> self.ring_bits << COUNT_BITS
    }

    #[inline]
    fn count_in(&self, cell: u64, bucket: u64) -> u64 {
        if cell & !MAX_COUNT == self.lap(bucket) { cell & MAX_COUNT } else { 0 }
    }
}

#[cfg(all(test, not(sluicegate_loom)))]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn sums_equal_those_of_a_list_of_events(
            span in 10_u64..5000,
            buckets in 1_u32..10,
            ahead in 0_u32..4,
            steps in prop::collection::vec((0_u64..1500, 0_u8..2, 0_u64..50), 1..200),
        ) {
            let array = LeapArray::new(span, buckets, 2, ahead);
            let bucket_of = |time: u64| time * u64::from(buckets) / span;
            let (mut now, mut events) = (0, Vec::new());
            for (gap, lane, amount) in steps {
                now += gap;
                let present = array.add(now, lane, amount);
                events.push((now, lane, amount));
                prop_assert_eq!(present, bucket_of(now));
                prop_assert!(array.start_of(present) <= now && now < array.start_of(present + 1));
                let expected: u64 = events
                    .iter()
                    .filter(|(time, of, _)| *of == lane && bucket_of(*time) + u64::from(buckets) > present)
                    .map(|(.., amount)| amount)
                    .sum();
                prop_assert_eq!(array.sum(present, lane), expected);
            }
        }
    }

    #[test]
    fn a_late_count_lands_in_the_newest_bucket() {
        let array = LeapArray::new(1000, 2, 1, 0);
        array.add(5000, 0, 1);
        assert_eq!(array.add(100, 0, 1), 10);
        assert_eq!(array.sum(10, 0), 2);
    }

    #[test]
    fn a_quiet_lane_does_not_show_again_when_laps_wrap() {
        let array = LeapArray::new(1, 1, 2, 0);
        array.add(7, 1, 5);
        array.add(8, 0, 1);
        assert_eq!(array.sum(array.present(7 + (1 << 24)), 1), 0);
    }

    #[test]
    fn a_count_stops_at_its_largest_value() {
        let array = LeapArray::new(1000, 1, 1, 0);
        array.add(0, 0, u64::MAX);
        array.add(0, 0, 1);
        assert_eq!(array.sum(0, 0), MAX_COUNT);
    }
}

#[cfg(all(test, sluicegate_loom))]
mod loom_tests {
    use std::sync::Arc;

    use super::*;

    #[test]
    fn a_turn_loses_no_count() {
        // With no bound, three threads that retry have too many orders to get through.
        let mut model = loom::model::Builder::new();
        model.preemption_bound = Some(3);
        model.check(|| {
            let array = Arc::new(LeapArray::new(20, 2, 1, 0));
            array.add(5, 0, 100);
            // The second thread reuses the cell that holds the 100.
            let threads = [(15, 1), (25, 2)].map(|(now, amount)| {
                let array = Arc::clone(&array);
                loom::thread::spawn(move || array.add(now, 0, amount))
            });
            array.add(25, 0, 4);
            for thread in threads {
                thread.join().unwrap();
            }
            assert_eq!(array.sum(2, 0), 7);
        });
    }
}
