from fpejax.cli import main

main()
