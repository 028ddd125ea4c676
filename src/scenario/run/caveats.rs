//! What a run as a whole means for its verdict.

use super::execution::Part;
use super::testbed::Testbed;
use crate::array::events::CAPTURE_CAUSE;
use crate::control::{DRIVER_CAUSE, EventKind, Status};
use crate::record::Run;
use crate::scenario::host::{Context, Session};
use crate::scenario::verdict::CaveatKind;

pub fn add_caveats(
    testbed: &Testbed,
    (context, part): (Context, Part),
    sessions: &[Session],
    run: &Run,
) {
    let Context { scenario, caveats, unapplied, .. } = context;
    let errors =
        run.events.iter().filter(|it| it.kind == EventKind::Error && it.cause != DRIVER_CAUSE);
    let (losses, errors): (Vec<_>, Vec<_>) = errors.partition(|it| it.cause == CAPTURE_CAUSE);
    losses.iter().for_each(|loss| caveats.remark(&loss.message));
    if let Some(trouble) = errors.first() {
        let text = format!("the array had trouble that no step asked for: {}", trouble.message);
        caveats.add(CaveatKind::ArrayTrouble, text);
    }
    if matches!(part, Part::Setup) {
        return;
    }
    let words = unapplied.map(|options| options.words().join(" ".as_ref())).unwrap_or_default();
    if !words.is_empty() {
        caveats.remark(format!(
            "the scenario's `vm {}` describes the built-in guest, and was not applied to yours",
            words.display()
        ));
    }
    let unwatched = Vec::from_iter(sessions.iter().filter(|session| !session.is_watched()));
    for session in &unwatched {
        let host = testbed.topology.host_name(session.id);
        caveats.remark(format!("{host} was not watched, so a crash of it would have gone unseen"));
    }
    // A guest that is not watched may have a workload of its own that has hung.
    let io = |status: &Option<Status>| {
        let traffic = status.iter().flat_map(|it| &it.nexuses).map(|it| it.traffic);
        traffic.map(|it| it.reads + it.writes + it.held).sum::<u64>()
    };
    let is_all_seen = !sessions.is_empty() && unwatched.is_empty();
    if is_all_seen
        && !scenario.all_lines().any(|line| line.step.may_make_io())
        && io(&run.first) == io(&run.last)
    {
        caveats.add(CaveatKind::NoWorkload, "nothing was asked to do I/O; add `load start`");
    }
}
