safepar_macros::safepar! {
    api root, a;
    let l0 = (a; a; a; a; a; a; a; a);
    let l1 = (l0; l0; l0; l0; l0; l0; l0; l0);
    let l2 = (l1; l1; l1; l1; l1; l1; l1; l1);
    let l3 = (l2; l2; l2; l2; l2; l2; l2; l2);
    let l4 = (l3; l3; l3; l3; l3; l3; l3; l3);
    policy p = root { l4 };
}

fn main() {}
