//! The effects of `fault`.

use serde_json::Value;

use super::request::{Request, to_json};
use crate::array::{Admin, Array, RuleSpec};
use crate::control::{Error, Fault, FaultAdded, FaultRule};

pub fn perform(request: Request<'_>, fault: Fault) -> Result<Value, Error> {
    let history = request.session.context.history.clone();
    match fault {
        Fault::Add(rule) => {
            let words = request.cause.trim_start_matches("fault add ").to_owned();
            let id = request.apply(move |array| {
                // At its limit of rules, the array drops a spent one to make room.
                history.lock().keep_hits(&array.rules());
                Ok(array.add_rule(rule_spec(array, rule, words)?)?)
            })?;
            to_json(FaultAdded { id })
        }
        Fault::List { json: _ } => request.query(Array::rules),
        Fault::Clear { id } => request.change(move |array| {
            history.lock().keep_hits(&array.rules());
            Ok(array.clear_rules(id)?)
        }),
    }
}

fn rule_spec(array: &Admin<'_>, rule: FaultRule, words: String) -> Result<RuleSpec, Error> {
    let FaultRule {
        at,
        absent,
        op,
        lba,
        transfer_length,
        page,
        after,
        count,
        duration,
        retries,
        chance,
        seed,
        effect,
    } = rule;
    Ok(RuleSpec {
        words,
        place: array.topology().place(at.on.as_deref())?,
        lun: at.lun,
        may_be_absent: absent,
        op,
        lba,
        blocks: transfer_length,
        page,
        after: after.unwrap_or(0),
        count: count.map(Into::into),
        duration: duration.map(|span| span.0),
        retries,
        chance: chance.map(|chance| chance.0),
        seed,
        action: effect,
    })
}
