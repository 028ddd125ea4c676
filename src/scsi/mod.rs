//! Wire formats only: CDBs, sense data and pages. Nothing here has state.

pub mod alua;
pub mod block;
mod bytes;
pub mod cdb;
pub mod copy;
pub mod inquiry;
pub mod log;
pub mod mode;
pub mod opcodes;
pub mod pathing;
pub mod protection;
pub mod referrals;
pub mod reservation;
pub mod sense;
pub mod transport_id;
pub mod vendor;
