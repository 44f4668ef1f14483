from jaxmal.cli.main import main

main()
