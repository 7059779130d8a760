//! A database is destroyed only after the request is logged and two different reviewers approve of this database.

safepar_macros::safepar! {
    api delete { service: "console", method: DELETE, path: "/databases/{db}" }
    api log { service: "audit-log" }
    api review { path: "/reviews/{db}", header: "x-reviewer" = "{reviewer}" }
    api destroy { service: "storage", method: DELETE, path: "/volumes/{db}" }

    policy reviewed_delete = delete(db) {
        log;
        par { review(db) -> ok >= 2 by reviewer, .. };
        destroy(db)
    };
    protect destroy;

    let ann = review(db: "prod", reviewer: "ann");
    let bob = review(db: "prod", reviewer: "bob");

    accept reviewed_delete: delete(db: "prod") { log; par { ann, bob }; destroy(db: "prod") };
    reject reviewed_delete: delete(db: "prod") { log; par { ann, review(db: "test", reviewer: "bob") }; destroy(db: "prod") };
    reject reviewed_delete: delete(db: "prod") { log; par { ann, ann }; destroy(db: "prod") };
    reject reviewed_delete: delete(db: "test") {
        log;
        par { review(db: "test", reviewer: "ann"), review(db: "test", reviewer: "bob") };
        destroy(db: "prod")
    };
}
