//! Stays awake briefly after a reply, to catch the caller's next request without a wake-up.
//!
//! Yielding is not enough to keep out of the way of others, because the scheduler still gives a
//! thread that yields its fair share. So polling rests whenever its core turns out to be wanted.

use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::RwLock;

/// The longest that a thread polls. A yield that takes longer has let another thread work.
const POLL: Duration = Duration::from_micros(200);
const SHORTEST_REST: Duration = Duration::from_millis(2);
const LONGEST_REST: Duration = Duration::from_millis(256);
/// A core that is wanted again this soon after a rest is likely to stay so.
const SOON: Duration = Duration::from_millis(16);

#[derive(Default)]
pub(super) struct Poller {
    latest_rest: RwLock<Option<Range<Instant>>>,
}

impl Poller {
    /// Returns when `has_request`, or when polling should give way to sleep.
    pub fn poll(&self, has_request: impl Fn() -> bool) {
        let mut now = Instant::now();
        if self.is_resting(now) {
            return;
        }
        let deadline = now + POLL;
        while now < deadline && !has_request() {
            std::thread::yield_now();
            let before = std::mem::replace(&mut now, Instant::now());
            if now - before > POLL {
                self.rest(before..now);
            }
        }
    }

    fn is_resting(&self, now: Instant) -> bool {
        self.latest_rest.read().as_ref().is_some_and(|rest| now < rest.end)
    }

    /// Begins a rest, after a time during which another thread had the core.
    fn rest(&self, away: Range<Instant>) {
        let mut latest = self.latest_rest.write();
        let length = match &*latest {
            Some(rest) if away.start < rest.end + SOON => 2 * (rest.end - rest.start),
            _ => SHORTEST_REST,
        };
        *latest = Some(away.end..away.end + length.min(LONGEST_REST));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Loses the core at `now`, and waits for the rest to end. Returns its milliseconds.
    fn lose_core(poller: &Poller, now: &mut Instant) -> u128 {
        let back = *now + 2 * POLL;
        poller.rest(*now..back);
        *now = back;
        while poller.is_resting(*now) {
            *now += Duration::from_millis(1);
        }
        (*now - back).as_millis()
    }

    #[test]
    fn rests_grow_while_the_core_is_wanted_and_start_short_again_afterwards() {
        let (poller, mut now) = (Poller::default(), Instant::now());
        let rests = [(); 9].map(|()| lose_core(&poller, &mut now));
        assert_eq!(rests, [2, 4, 8, 16, 32, 64, 128, 256, 256]);
        now += SOON;
        assert_eq!(lose_core(&poller, &mut now), 2);
    }

    #[test]
    fn a_resting_poller_does_not_look_for_requests() {
        let (poller, now) = (Poller::default(), Instant::now());
        poller.rest(now..now + Duration::from_secs(3600));
        poller.poll(|| panic!("it polled"));
    }
}
