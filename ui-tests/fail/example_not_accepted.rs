safepar_macros::safepar! {
    api delete, log, review, approve;
    let approved = review { approve };
    policy p = delete { log; par { approved >= 2, .. } };
    accept p: delete { log; par { approved, review, _ } };
}

fn main() {}
