//! The matrix product.

use tuplespace::patterns::matmul::{Matrix, Product, Worker, multiply};
use tuplespace::{Error, Limit, Matcher, Space, Wait, template};

use crate::harness::{Outcome, die_holding, on_threads, until};

on_every_space! {
    any_shapes_give_the_schoolbook_product,
    mismatched_shapes_are_a_clear_error,
    workers_join_by_name_and_one_may_die,
    an_abandoned_product_leaves_nothing,
    the_first_task_comes_before_the_last_operand,
    no_task_comes_early_where_its_result_could_keep_an_operand_out with tuplespace::Limits::default().space_bytes(80_000),
    a_space_too_small_is_an_error_and_no_hang with tuplespace::Limits::default().space_bytes(12_000),
}

/// Small whole numbers, so that every order of summing gives exactly the same.
fn sample(rows: usize, cols: usize) -> Matrix {
    Matrix::from_fn(rows, cols, |row, col| ((row * 31 + col * 17 + row * col) % 19) as f64 - 9.0)
}

fn schoolbook(a: &Matrix, b: &Matrix) -> Vec<f64> {
    let entry =
        |row, col| (0..a.cols()).map(|k| a.get(row, k).unwrap() * b.get(k, col).unwrap()).sum();
    (0..a.rows() * b.cols()).map(|at| entry(at / b.cols(), at % b.cols())).collect()
}

fn any_shapes_give_the_schoolbook_product(space: &Space) -> Outcome {
    let shapes =
        [(1, 1, 1), (33, 65, 31), (130, 7, 200), (1, 2100, 2), (2100, 1, 3), (3, 0, 2), (0, 4, 5)];
    for (workers, (m, k, n)) in (1..).zip(shapes) {
        let (a, b) = (sample(m, k), sample(k, n));
        let product = multiply(space, &a, &b, workers).wait()?;
        assert_eq!((product.rows(), product.cols(), product.to_vec()), (m, n, schoolbook(&a, &b)));
        assert_eq!(space.inspect().wait()?.bytes, 0);
    }
    Ok(())
}

fn mismatched_shapes_are_a_clear_error(space: &Space) -> Outcome {
    let error = multiply(space, &sample(2, 3), &sample(4, 5), 1).wait().unwrap_err().to_string();
    assert!(error.contains("cannot multiply 2x3 by 4x5"), "{error}");
    assert!(matches!(
        multiply(space, &sample(1, 1), &sample(1, 1), 0).wait(),
        Err(Error::Invalid(_))
    ));
    assert!(matches!(Matrix::from_slice(2, 2, &[1.0]), Err(Error::Invalid(_))));
    assert_eq!(sample(2, 3).get(2, 0), None);
    Ok(())
}

fn workers_join_by_name_and_one_may_die(space: &Space) -> Outcome {
    let (a, b) = (sample(100, 70), sample(70, 90));
    let product = Product::start(space, "ab", &a, &b).wait()?;
    die_holding(|| space.claim(template!["bag.task", _, _]).wait().unwrap());
    let computed = on_threads(2, |_| Ok(Worker::join(space, "ab").wait()?.run().wait()?));
    let (tiles, mut progress) = (product.tiles(), Vec::new());
    assert_eq!(product.finish(|done| progress.push(done)).wait()?.to_vec(), schoolbook(&a, &b));
    assert_eq!((computed.iter().sum::<usize>(), progress), (tiles, Vec::from_iter(1..=tiles)));
    Ok(())
}

/// Whether a task of a 64x64 product is put before some operand.
fn begins_early(space: &Space) -> tuplespace::Result<bool> {
    let mut watch =
        space.watch(template![Matcher::one_of(["bag.task", "matmul.tile"]), _, _]).wait()?;
    let _product = Product::start(space, "ab", &sample(64, 64), &sample(64, 64)).wait()?;
    let is_task = |_| Ok(watch.recv().wait()?.tuple().tag() == Some("bag.task"));
    let first = (0..8).map(is_task).collect::<tuplespace::Result<Vec<_>>>()?;
    Ok(first.contains(&true))
}

fn the_first_task_comes_before_the_last_operand(space: &Space) -> Outcome {
    assert!(begins_early(space)?);
    Ok(())
}

fn no_task_comes_early_where_its_result_could_keep_an_operand_out(space: &Space) -> Outcome {
    assert!(!begins_early(space)?);
    Ok(())
}

fn an_abandoned_product_leaves_nothing(space: &Space) -> Outcome {
    let product = Product::start(space, "ab", &sample(200, 200), &sample(200, 200)).wait()?;
    product.spawn_workers(2)?;
    drop(product);
    until(space, tuplespace::Report::is_empty);
    Ok(())
}

fn a_space_too_small_is_an_error_and_no_hang(space: &Space) -> Outcome {
    let no_room_for_operands = multiply(space, &sample(32, 32), &sample(32, 32), 1).wait();
    assert_eq!(no_room_for_operands, Err(Error::Limit(Limit::SpaceBytes)));
    let no_room_for_the_product = multiply(space, &sample(32, 16), &sample(16, 32), 1).wait();
    assert!(no_room_for_the_product.unwrap_err().to_string().contains("space_bytes"));
    until(space, tuplespace::Report::is_empty);
    Ok(())
}
