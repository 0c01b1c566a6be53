from fastsky.cli.main import main

main()
