//! How much a record says of a call, and why a verdict is out of reach.

/// How much is known of the calls that a call made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Evidence {
    Complete,
    /// Only the caller has recorded this call.
    CallerOnly,
    /// Some calls that are known to be missing may be its own.
    Gaps,
    /// The same, by the word of whoever wrote the record.
    Partial,
    /// It lies on or below a circle of parents.
    Circular,
}

/// Why a run is inconclusive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    NoSpan,
    MissingParent,
    Partial,
    Circle,
    NoTime,
    UnknownPeer,
    UnknownRequest,
    MaybeNoCall,
    UnknownValue,
    UnknownOutcome,
}

impl Evidence {
    pub fn has_gaps(self) -> bool {
        matches!(self, Self::Gaps | Self::Partial)
    }

    pub(super) fn reason(self) -> Reason {
        match self {
            Self::Complete | Self::CallerOnly => Reason::NoSpan,
            Self::Gaps => Reason::MissingParent,
            Self::Partial => Reason::Partial,
            Self::Circular => Reason::Circle,
        }
    }
}

impl Reason {
    pub fn name(self) -> &'static str {
        self.words().0
    }

    /// It is said of one call.
    pub fn text(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::NoSpan => ("no_span", "it left no span of its own. Trace it, or declare it `external`"),
            Self::MissingParent => ("missing_parent", "a span's parent is missing, so calls may be missing too"),
            Self::Partial => ("partial", "the file says that spans were left out"),
            Self::Circle => ("circle", "the parents of its spans form a circle"),
            Self::NoTime => ("no_time", "its span has no time"),
            Self::UnknownPeer => {
                ("unknown_peer", "its host is an address or missing, so it may be one of several APIs")
            }
            Self::UnknownRequest => {
                ("unknown_request", "its span lacks the method, path, header or query that tells its API")
            }
            Self::MaybeNoCall => ("maybe_no_call", "this span of a proxy may be its way to its own application"),
            Self::UnknownValue => ("unknown_value", "a value that the policy needs was not recorded"),
            Self::UnknownOutcome => ("unknown_outcome", "its span lacks the status or header that tells its outcome"),
        }
    }
}
