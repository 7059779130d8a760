safepar_macros::safepar! {
    api delete, review, approve;
    policy p = delete { reveiw { approve -> okay }; log };
    accept q: delete;
}

fn main() {}
