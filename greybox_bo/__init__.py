import greybox_bo.nlp.solver
from greybox_bo.errors import GreyboxError
