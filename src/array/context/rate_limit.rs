//! A rate limit on warnings, so that one faulty peer cannot flood the log.

use std::time::Duration;

use crate::array::types::Time;

/// A burst of this many messages passes, and after it one in each interval.
const BURST: u32 = 10;
const INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Default)]
pub struct RateLimit {
    /// When the whole burst will be free again.
    refilled: Time,
    suppressed: u64,
}

impl RateLimit {
    /// Lets a message pass, and says how many did not since the last one that did.
    pub fn admit(&mut self, now: Time) -> Option<u64> {
        let refilled = self.refilled.max(now) + INTERVAL;
        if refilled > now + INTERVAL * BURST {
            self.suppressed += 1;
            return None;
        }
        self.refilled = refilled;
        Some(std::mem::take(&mut self.suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_to_a_burst_and_then_counted() {
        let mut limit = RateLimit::default();
        assert_eq!((0..1000).filter_map(|_| limit.admit(Time::ZERO)).count(), 10);
        assert_eq!(limit.admit(Time::from_secs(5)), Some(990));
        assert_eq!(limit.admit(Time::from_secs(6)), None);
    }
}
