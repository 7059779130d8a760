//! A login uses a password or an authenticator, never both.

safepar_macros::safepar! {
    api auth, pwd;

    /// The inner `auth` is a step of the run, and starts none of its own.
    policy choice = auth { pwd | auth };

    accept choice: auth { pwd };
    accept choice: auth { auth };
    reject choice: auth { pwd; auth };
}
