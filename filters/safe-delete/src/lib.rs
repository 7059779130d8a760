//! A database is deleted only after the request is logged and two reviewers approve.

safepar_macros::safepar! {
    api delete { service: "console", method: DELETE, path: "/databases/{name}" }
    api log { service: "audit-log" }
    api review, approve;

    let approved = review { approve };

    /// The `..` lets a review that does not approve go by uncounted.
    policy safe_delete = delete {
        log;
        par { approved >= 2, .. }
    };

    accept safe_delete: delete { log; par { approved, approved, review } };
    reject safe_delete: delete { log; par { approved, review, review } };
    reject safe_delete: delete { par { approved, approved }; log };
    reject safe_delete: delete { par { log, approved, approved } };
}
