from hpc_cep.cli import main

main()
