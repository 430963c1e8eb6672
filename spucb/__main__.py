from spucb.cli import main

main()
