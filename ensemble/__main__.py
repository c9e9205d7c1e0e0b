"""python -m ensemble"""

from ensemble.front.cli import main

if __name__ == "__main__":
    main()
