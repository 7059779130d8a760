//! A medical test is paid for, then stripped of personal data, and only then sent to the lab.

safepar_macros::safepar! {
    api test, pay, lab;
    api de_id { service: "de-id" }

    policy scoped_order = test { pay; de_id; lab };

    accept scoped_order: test { pay; de_id; lab };
    reject scoped_order: test { pay; lab; de_id };
    reject scoped_order: test { pay; par { de_id, lab } };
}
