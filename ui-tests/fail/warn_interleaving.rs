#![deny(warnings)]

safepar_macros::safepar! {
    api r, auth, run;
    policy p = r { par { auth >= 2 }; run };
    accept p: r { par { (auth; auth; run), auth } };
}

fn main() {}
