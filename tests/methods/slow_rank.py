"""`hpc-cep`, in which rank 1 takes a further 10 ms for each of its blocks in a factorisation."""

import time
from dataclasses import replace

from hpc_cep import cli
from hpc_cep.methods.barrier import balance
from hpc_cep.solvers.barrier.newton import NewtonSystem

if __name__ == "__main__":
    factorise, options = NewtonSystem.factorise, balance.OPTIONS

    def slowly(system, *arguments):
        piece = system.linking.part.piece
        time.sleep(0.01 * len(piece.blocks) * (piece.number == 1))
        return factorise(system, *arguments)

    NewtonSystem.factorise = slowly
    balance.OPTIONS = replace(options, balance=replace(options.balance, least_seconds=0))
    cli.main()
