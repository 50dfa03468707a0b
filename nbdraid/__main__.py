from nbdraid.cli.main import main

main()
