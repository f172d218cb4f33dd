// Holds 40 MiB by way of the standard library's containers.
#[inline(never)]
fn take_orders(orders: &mut Vec<Vec<u8>>) {
    for _ in 0..10240 {
        orders.push(vec![7; 4096]);
    }
}

fn main() {
    let mut orders = Vec::new();
    take_orders(&mut orders);
    println!("{}", orders.iter().filter(|order| order[9] == 7).count());
}
