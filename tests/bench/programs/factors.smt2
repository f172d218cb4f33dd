; An allocation-heavy job for z3: turn wide arithmetic into clauses, and simplify those.
(declare-const a (_ BitVec 40))
(declare-const b (_ BitVec 40))
(declare-const c (_ BitVec 40))
(assert (= (bvmul a b) (bvadd c (_ bv1234567891 40))))
(assert (= (bvurem (bvmul b c) a) (_ bv4242 40)))
(assert (bvult (bvmul a c) (bvudiv b c)))
(apply (then simplify bit-blast tseitin-cnf) :print false)
(echo "done")
