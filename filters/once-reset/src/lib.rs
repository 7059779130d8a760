//! A recovery may try several channels, of which exactly one resets the password.

safepar_macros::safepar! {
    api recover, email, phone, reset;

    let resets = email { reset } | phone { reset };

    /// A channel that resets twice is not counted either. To forbid that, close the block and give each channel an arm
    /// with its own body.
    #[allow(evadable_bound)]
    policy once_reset = recover { par { resets == 1, .. } };

    accept once_reset: recover { par { email { reset }, phone } };
    reject once_reset: recover { par { email { reset }, phone { reset } } };
    reject once_reset: recover { par { email, phone } };
}
