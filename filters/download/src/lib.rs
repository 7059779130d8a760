//! A download authenticates once, and may then read any number of files, one at a time.

safepar_macros::safepar! {
    api download, authenticate, db;

    policy download = download { authenticate; db* };

    accept download: download { authenticate; db; db };
    accept download: download { authenticate };
    reject download: download { db; authenticate };
}
