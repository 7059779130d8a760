//! One save fans out to at most three writes.

safepar_macros::safepar! {
    api save, write;

    /// With no `..`, the fourth write is refused as it starts.
    policy bounded_write = save { par { write <= 3 } };

    accept bounded_write: save { par { write == 3 } };
    reject bounded_write: save { par { write == 4 } };
    reject bounded_write: save { write; write; write; write };
}
