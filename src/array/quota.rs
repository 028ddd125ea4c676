//! Keeps one source of trouble from flooding the log.

use std::time::Duration;

use super::Time;

/// A burst of this many messages passes, and after it one in each interval.
const BURST: u32 = 10;
const INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Default)]
pub struct Quota {
    /// When the whole burst will be free again.
    rested: Time,
    refused: u64,
}

impl Quota {
    /// Lets a message pass, and says how many did not since the last one that did.
    pub fn admit(&mut self, now: Time) -> Option<u64> {
        let rested = self.rested.max(now) + INTERVAL;
        if rested > now + INTERVAL * BURST {
            self.refused += 1;
            return None;
        }
        self.rested = rested;
        Some(std::mem::take(&mut self.refused))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_to_a_burst_and_then_counted() {
        let mut quota = Quota::default();
        assert_eq!((0..1000).filter_map(|_| quota.admit(Time::ZERO)).count(), 10);
        assert_eq!(quota.admit(Time::from_secs(5)), Some(990));
        assert_eq!(quota.admit(Time::from_secs(6)), None);
    }
}
