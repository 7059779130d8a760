//! The monitor: it judges the calls that one request makes, as they start and return.
//!
//! The filter, `safepar check`, `safepar diff` and compile-time examples all drive a [`Frame`] for each watched call.

mod allowed;
mod bans;
mod branches;
mod codec;
mod counts;
mod frame;
mod ledger;
mod values;
mod verdict;

pub use allowed::Allowed;
pub use bans::{Ban, Origin, Taken};
pub use codec::{MAX_FRAME_BYTES, MAX_LEDGER_BYTES, MAX_SCOPE_BYTES};
pub use frame::{Frame, Step, Ticket, Watch};
pub use ledger::Ledger;
pub use values::{Digest, Particulars, Salt, Scope};
pub use verdict::{Ending, Fault, Kind, Verdict};
