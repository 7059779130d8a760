//! A privileged operation runs only after two replicas of the access list have allowed it.

safepar_macros::safepar! {
    api console, auth, run;

    /// The `..` lets replicas that say no, or are down, go by uncounted.
    policy quorum = console {
        par { auth -> ok >= 2, .. };
        run
    };

    accept quorum: console { par { auth, auth, auth -> err }; run };
    reject quorum: console { par { auth, auth -> err, auth -> err }; run };
    reject quorum: console { par { auth, auth, run } };
}
